"""WFDB records with an annotation file beside each: a user's folder, or a PhysioNet database."""

import logging
from collections import Counter
from pathlib import Path

from ecgflow.datasets import physionet
from ecgflow.datasets.annotations import tables
from ecgflow.datasets.annotations.annotator import Annotator
from ecgflow.datasets.annotations.mapping import LabelMap, Labels
from ecgflow.datasets.annotations.marks import MarkKind
from ecgflow.datasets.custom.entries import Entry
from ecgflow.datasets.custom.folders import Folder
from ecgflow.datasets.custom.listing import OwnFiles
from ecgflow.datasets.databases import DATABASES, database_named, subject_of
from ecgflow.datasets.local_copy import local_records
from ecgflow.errors import EcgflowError, abridged, warn
from ecgflow.io.wfdb_header import read_header

_log = logging.getLogger(__name__)

_USUAL = "atr"
_NO_ANNOTATIONS = (".hea", ".dat", ".mat", ".xws", ".hea-", ".png", ".pdf", ".jpg", ".json")


def annotators_in(folder: Path) -> Counter[str]:
    """How many WFDB records have a file of each ending that may hold annotations."""
    records = {header.with_suffix("") for header in folder.rglob("*.hea")}
    beside = (file for file in folder.rglob("*.*") if file.with_suffix("") in records)
    endings = (file.suffix for file in beside if file.suffix.lower() not in _NO_ANNOTATIONS)
    return Counter(ending.removeprefix(".") for ending in endings)


class AnnotatedFolder(Folder):
    """WFDB records at any depth, each with its annotations under the same name.

    Args:
        path: The folder that holds them.
        annotations: The annotation files' ending. By default atr, or the only one there is.
        subject: A regular expression that finds the person in a file's relative path.
        skip_bad: Leave out the records that cannot be used, in place of stopping.
        marks: This and the rest are as for a manifest.
    """

    def __init__(
        self,
        path: str,
        annotations: str | None = None,
        subject: str | None = None,
        skip_bad: bool = False,
        marks: MarkKind | None = None,
        labels: Labels | None = None,
        classes: list[str | int] | None = None,
        background_s: float | None = None,
        data_leads: tuple[str, ...] | None = None,
        data_task: str | None = None,
        data_needs_beats: bool = False,
    ) -> None:
        super().__init__(path, skip_bad, data_leads)
        kind = marks or ("beats" if data_needs_beats else None)
        self._annotator, self._rename = Annotator(data_task, kind, background_s), LabelMap(labels)
        self._chosen = [str(name) for name in classes or ()] or None
        self._ending, self._subject = annotations, subject
        if self._path.name in DATABASES and not subject:  # Its people are known.
            self._database, self._annotator.is_published = self._path.name, True

    def _files(self) -> list[Path]:
        return [file for file in super()._files() if file.suffix == ".hea"]

    def _entries(self) -> tuple[list[Entry], bool]:
        if self._database:
            records = local_records(self._path)
            entries = _published_entries(self._path, records)
        else:
            entries = self._listed()
        ending = (self._ending or self._only_ending()).removeprefix(".") if entries else ""
        for entry in entries:
            assert entry.path
            if (file := entry.path.with_suffix(f".{ending}")).is_file():
                entry.annotations = file
            else:
                entry.problems.append(f"There is no annotation file {file.name} beside it.")
        return entries, False

    def _only_ending(self) -> str:
        found = list(annotators_in(self._path))
        found = [each for each in found if f".{each}" not in tables.ENDINGS] or found
        if _USUAL in found or len(found) == 1:
            return _USUAL if _USUAL in found else found[0]
        raise EcgflowError(
            f"The records in {self._path} have annotations with the endings "
            f"{abridged(sorted(found), 12) or '(none)'}. Choose with "
            "--data.dataset_options.annotations."
        )


class AnnotatedDatabase(OwnFiles):
    """Any database of PhysioNet that has an annotation file for each record.

    Args:
        database: Its short name, such as incartdb.
        annotations: The annotation files' ending. By default, that of its reference labels.
        marks: This and the rest are as for a manifest.
    """

    def __init__(
        self,
        database: str,
        data_root: Path,
        annotations: str | None = None,
        marks: MarkKind | None = None,
        labels: Labels | None = None,
        classes: list[str | int] | None = None,
        background_s: float | None = None,
        data_leads: tuple[str, ...] | None = None,
        data_task: str | None = None,
        data_needs_beats: bool = False,
    ) -> None:
        facts = database_named(database)
        if not (annotations or facts.annotations):
            raise EcgflowError(f"{database} has no annotation files. See `ecgflow list dataset`.")
        super().__init__(str(data_root / database), True, data_leads)
        kind = marks or ("beats" if data_needs_beats else facts.marks)
        self._annotator = Annotator(data_task, kind, background_s, is_published=True)
        self._rename, self._database = LabelMap(labels), database
        self._chosen = [str(name) for name in classes or ()] or None
        self._ending = (annotations or facts.annotations[0]).removeprefix(".")

    def _entries(self) -> tuple[list[Entry], bool]:
        root, database = self._path.parent, self._path.name
        records = physionet.ensure(root, database, annotations=(self._ending,))
        if database not in DATABASES:
            warn(f"Each record of {database} is taken for another person. Check that on its page.")
        entries = _published_entries(self._path, records)
        for entry in entries:
            entry.annotations = self._path / f"{entry.where}.{self._ending}"
        return entries, False


def _published_entries(folder: Path, records: list[str]) -> list[Entry]:
    headers = {record: folder / f"{record}.hea" for record in records}
    if empty := [
        r for r, file in headers.items() if file.is_file() and not read_header(file).n_sig
    ]:
        _log.info("%s: %s are published without a signal", folder.name, abridged(empty))
    return [
        Entry(record, header, [], subject_of(folder.name, record, header))
        for record, header in headers.items()
        if record not in empty
    ]
