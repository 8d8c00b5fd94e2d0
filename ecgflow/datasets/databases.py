"""Facts about PhysioNet's databases."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Database:
    version: str
    records: int
    annotations: tuple[str, ...] = ("atr",)
    config: str | None = None  # Where only a config can say which of its files are needed.


_TWELVE_LEADS = ("i", "ii", "iii", "avr", "avl", "avf", "v1", "v2", "v3", "v4", "v5", "v6")
DATABASES = {
    "ahadb": Database("1.0.0", 2),
    "chfdb": Database("1.0.0", 15, ("ecg",)),
    "ltstdb": Database("1.0.0", 86),
    "ludb": Database("1.0.1", 200, _TWELVE_LEADS),
    "mitdb": Database("1.0.0", 48),
    "nsrdb": Database("1.0.0", 18),
    "ptb-xl": Database("1.0.3", 21_799, (), "ptb-xl.yaml"),
    "ptbdb": Database("1.0.0", 549, ()),
    "stdb": Database("1.0.0", 28),
    "svdb": Database("1.0.0", 78),
}
_SAME_PERSON = {"mitdb/202": "mitdb/201"}


def subject_of(database: str, record: str) -> str:
    if database == "ptbdb":  # One folder for each patient.
        record = record.partition("/")[0]
    elif database == "ltstdb":  # s, the number of leads, the patient, and the patient's record.
        record = record[2:-1]
    name = f"{database}/{record}"
    return _SAME_PERSON.get(name, name)
