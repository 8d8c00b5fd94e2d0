"""What a folder holds of one of PhysioNet's databases."""

import re
from pathlib import Path

from ecgflow.datasets import excerpts
from ecgflow.datasets.databases import DATABASES, Database
from ecgflow.errors import EcgflowError
from ecgflow.io.wfdb_header import read_header
from ecgflow.utils.text import read_text

# A relative path with no way up: names in RECORDS become files on this disk.
_RECORD_NAME = re.compile(r"[\w-]+(/[\w-]+)*")


def local_records(folder: Path) -> list[str]:
    listing = folder / (name := DATABASES.get(folder.name, Database()).listing)
    if listing.is_file():
        return within(name, parse_records(read_text(listing), str(listing)))
    # Not subfolders: mitdb's x_mitdb holds copies of the same people under other names.
    names = (header.stem for header in folder.glob("*.hea"))
    return sorted(name for name in names if _RECORD_NAME.fullmatch(name))


def within(listing: str, records: list[str]) -> list[str]:
    return [Path(listing).parent.joinpath(each).as_posix() for each in records]


def parse_records(text: str, source: str) -> list[str]:
    records = list(dict.fromkeys(line.strip() for line in text.splitlines() if line.strip()))
    if not records:
        raise EcgflowError(f"{source} lists no records.")
    for record in records:
        if not _RECORD_NAME.fullmatch(record):
            raise EcgflowError(f"{source} must list one record a line, but has {record[:60]!r}.")
    return records


def lacks_signal(folder: Path, record: str, seconds: float | None, unneeded: str | None) -> bool:
    header = folder / f"{record}.hea"
    if not header.is_file():
        return True
    described = read_header(header)
    files = getattr(described, "file_name", None) or []
    present = all((header.parent / file).is_file() for file in files)
    is_partial = excerpts.is_too_short(described, seconds) or excerpts.lacks_leads(
        described, unneeded
    )
    return not present or is_partial
