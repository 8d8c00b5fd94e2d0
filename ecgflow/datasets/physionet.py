"""Local copies of PhysioNet's databases, downloaded as far as they are needed."""

import difflib
import logging
from collections.abc import Sequence
from pathlib import Path

from ecgflow.datasets.databases import DATABASES, database_named
from ecgflow.datasets.downloader import connect
from ecgflow.datasets.local_copy import lacks_signal, local_records, parse_records
from ecgflow.errors import EcgflowError, abridged, unknown_name

_log = logging.getLogger(__name__)

_MISSPELT = 0.87  # Real names can be as alike as sddb and svdb.
REFERENCE = "training/REFERENCE.csv"  # The labels of challenge-2017.


def ensure(
    root: Path,
    database: str,
    seconds: float | None = None,
    *,
    annotations: tuple[str, ...] = (),
    only: Sequence[str] = (),
    unneeded: str | None = None,
) -> list[str]:
    """The records of the local copy, after fetching what they lack of their first `seconds`.

    The copy may be a subset: the records that its RECORDS lists, or else the headers in it.
    `only` narrows it further. Signal files with the ending `unneeded` are not fetched.
    """

    def wanted(listed: list[str]) -> list[str]:
        return [record for record in listed if not only or record in only]

    folder = root / database
    listed = local_records(folder)
    if not listed and root.name in DATABASES and local_records(root):
        raise EcgflowError(f"{root} is one database. The data root is the folder above it.")
    problem = None if listed else "is missing"
    files = [f"{record}.{extension}" for record in wanted(listed) for extension in annotations]
    if lacking := [
        record for record in wanted(listed) if lacks_signal(folder, record, seconds, unneeded)
    ]:
        problem = f"lacks the signal of {abridged(lacking)}"
    elif lacking := [file for file in files if not (folder / file).is_file()]:
        problem = f"lacks the annotation file(s) {abridged(lacking)}"
    if problem:
        with connect(folder, f"{database} {problem}", seconds) as download:
            listed = listed or download.list_records()
            download.fetch(wanted(listed), seconds, annotations, unneeded)
    records = wanted(listed)
    total = len(only) or database_named(database).records or len(records)
    _log.info("%s: %d of %d records", database, len(records), total)
    return records


def ensure_files(root: Path, database: str, names: Sequence[str]) -> None:
    """For a database that lists its records in tables of its own."""
    folder = root / database
    if lacking := [name for name in names if not (folder / name).is_file()]:
        with connect(folder, f"{database} lacks {abridged(lacking)}", None) as download:
            list(download.at_once(download.fetch_whole, lacking))


def ensure_records(root: Path, database: str, records: list[str], listing: str) -> None:
    """Too many to parse each header. A record's header is fetched last."""
    folder = root / database
    parse_records("\n".join(records), str(folder / listing))
    if lacking := [record for record in records if not (folder / f"{record}.hea").is_file()]:
        with connect(
            folder, f"{database} lacks the signal of {abridged(lacking)}", None
        ) as download:
            download.fetch(lacking, None, ())


def download(root: Path, database: str, seconds: float | None = None) -> list[str]:
    """Fetch every record: whole with its annotations, or only its first `seconds` of signal."""
    if database not in DATABASES and difflib.get_close_matches(database, DATABASES, 1, _MISSPELT):
        raise unknown_name("database", database, DATABASES)
    if config := (facts := database_named(database)).config:
        raise EcgflowError(
            f"{database} comes in several forms. Use: ecgflow download --config {config}"
        )
    with connect(root / database, f"{database} could not be fetched", seconds) as download:
        records = download.list_records()
        download.fetch(records, seconds, () if seconds else facts.annotations)
    if database == "challenge-2017":
        ensure_files(root, database, [REFERENCE])
    return records
