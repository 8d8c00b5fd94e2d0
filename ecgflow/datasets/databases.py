"""Facts about PhysioNet's databases."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ecgflow.errors import EcgflowError


@dataclass(frozen=True)
class Database:
    version: str = "1.0.0"
    records: int | None = None
    annotations: tuple[str, ...] = ("atr",)
    config: str | None = None  # Where only a config can say which of its files are needed.
    marks: Literal["rhythm"] | None = None  # Where that is what it is known for.
    listing: str = "RECORDS"  # The names in it are relative to its folder.


TWELVE_LEADS = ("i", "ii", "iii", "avr", "avl", "avf", "v1", "v2", "v3", "v4", "v5", "v6")
DATABASES = {
    "afdb": Database("1.0.0", 25, marks="rhythm"),
    "ahadb": Database("1.0.0", 2),
    "challenge-2017": Database("1.0.0", 8528, (), listing="training/RECORDS"),
    "chfdb": Database("1.0.0", 15, ("ecg",)),
    "edb": Database("1.0.0", 90),
    "incartdb": Database("1.0.0", 75),
    "ltafdb": Database("1.0.0", 84, marks="rhythm"),
    "ltstdb": Database("1.0.0", 86),
    "ludb": Database("1.0.1", 200, TWELVE_LEADS),
    "mitdb": Database("1.0.0", 48),
    "nsrdb": Database("1.0.0", 18),
    "nstdb": Database("1.0.0", 15, ()),
    "ptb-xl": Database("1.0.3", 21_799, (), "ptb-xl.yaml"),
    "ptbdb": Database("1.0.0", 549, ()),
    "stdb": Database("1.0.0", 28),
    "svdb": Database("1.0.0", 78),
}
# As each database's page says.
_ONE_PERSON = {
    "ahadb": ["0201 0001"],  # One recording under two names.
    "mitdb": ["201 202"],
    "edb": [
        *("e0118 e0119 e0121 e0122", "e0123 e0124 e0125 e0126", "e0129 e0133", "e0136 e0139"),
        *("e0147 e0148", "e0154 e0155", "e0162 e0163"),
    ],
}


def is_database_name(name: str) -> bool:
    return bool(re.fullmatch(r"[a-z0-9][a-z0-9_-]*", name))


def database_named(name: str) -> Database:
    """One that is not listed is taken to be laid out as most are."""
    if not is_database_name(name):
        raise EcgflowError(f"{name!r} is not the short name of a database, such as mitdb.")
    return DATABASES.get(name, Database())


def subject_of(database: str, record: str, header: Path | None = None) -> str:
    if database == "ptbdb":  # One folder for each patient.
        record = record.partition("/")[0]
    elif database == "ltstdb":  # s, the number of leads, the patient, and the patient's record.
        record = record[2:-1]
    elif database == "incartdb" and header and header.is_file():  # 75 records of 32 people.
        if not (line := re.search(rb"(?m)^#\s*patient\s+(\d+)", header.read_bytes())):
            raise EcgflowError(f"{header} is not as published: no comment names its patient.")
        record = f"patient{int(line[1])}"
    groups = (group.split() for group in _ONE_PERSON.get(database, ()))
    return f"{database}/{next((group[0] for group in groups if record in group), record)}"
