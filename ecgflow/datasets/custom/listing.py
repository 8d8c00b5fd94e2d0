"""What the datasets of a user's own files share: every entry is checked before any is used."""

import logging
import re
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ecgflow.datasets.annotations.annotator import Annotator
from ecgflow.datasets.annotations.mapping import LabelMap
from ecgflow.datasets.custom.class_choice import common_classes, report_left_out
from ecgflow.datasets.custom.entries import Entry
from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError, abridged, warn
from ecgflow.io.annotations import BEAT_SYMBOLS
from ecgflow.io.folders import record_names
from ecgflow.io.reading import Readers
from ecgflow.io.source import ReadOptions
from ecgflow.tasks.base import NO_CLASS, UNREADABLE
from ecgflow.utils.problems import first_of

_log = logging.getLogger(__name__)

_FLAG = re.compile(r"(?<!\S)--(fs|units|lead-names|variable|decimal|encoding|sheet|columns)\b")
# A file's rate and duration. Each fold of a study lists the same files again.
_measured: dict[object, tuple[float, float]] = {}


class OwnFiles(ABC):
    groups_by_file = True  # Where it names no subjects.
    _for_single_files = ""
    _database: str | None = None
    _is_reported = False

    def __init__(
        self, path: str, skip_bad: bool, leads: Sequence[str] | None, **options: Any
    ) -> None:
        self._path, self._skip_bad, self._leads = Path(path).expanduser(), skip_bad, leads
        self._options = {key: value for key, value in options.items() if value is not None}
        ReadOptions(**self._options)
        # A subclass that has these options sets them.
        self._annotator, self._rename = Annotator(None), LabelMap(None)
        self._chosen: list[str] | None = None
        self._targets = ["label"]
        self._given_labels: set[str] = set()  # Before they were renamed.

    @abstractmethod
    def _entries(self) -> tuple[list[Entry], bool]:
        """And whether an entry may have several labels."""

    @property
    def _folder(self) -> Path:
        return self._path

    @cached_property
    def _readers(self) -> Readers:
        return Readers()

    @property
    def classes(self) -> list[str]:
        found = sorted({label for entry in self._checked[0] for label in entry.labels})
        return self._targets if self._is_numeric else self._chosen or found

    @property
    def task_name(self) -> str | None:
        _ = self._checked
        return None if (name := self._annotator.task_name) == "classification" else name

    def settled_options(self, fewest_subjects: int, window_s: float) -> dict[str, Any]:
        """The options that annotations decide, for a run to keep.

        Annotations nearly always have a few stray labels, which no split could share out.
        """
        entries = self._checked[0]
        if entries[0].marks is None:
            return {}
        if not self._chosen and not self._is_numeric and fewest_subjects:
            shortest_s = 0 if self._annotator.is_per_sample else window_s
            common = common_classes(entries, self.classes, fewest_subjects, shortest_s)
            if len(self.classes) > len(common) > (not self._annotator.is_per_sample):
                self._chosen, self._is_reported = common, True
                needs_window = bool(shortest_s) and self._annotator.marks != "beats"
                why = (
                    f" A class needs {fewest_subjects} subjects"
                    f"{' with a whole window of it' * needs_window}. The "
                    "option data.dataset_options.labels groups labels, as does its preset aami."
                )
                report_left_out(entries, [*common, NO_CLASS], why)
        return {"marks": self._annotator.marks, "classes": self._chosen}

    @property
    def multilabel(self) -> bool:
        return self._checked[1]

    @property
    def subjects_known(self) -> bool:
        return self._checked[0][0].subject is not None

    @property
    def has_split(self) -> bool:
        return self._checked[0][0].split is not None

    def recordings(self, root: Path) -> list[Recording]:
        entries = self._checked[0]
        files = _file_names({entry.path for entry in entries if entry.path}, self._folder)
        rows_of = Counter(entry.path for entry in entries)
        if self._database:
            files = {path: f"{self._database}/{name}" for path, name in files.items()}
        if not self._is_numeric and not self._is_reported:
            report_left_out(entries, [*self.classes, NO_CLASS])
        classes, recordings = None if self._is_numeric else self.classes, []
        for entry in entries:
            assert entry.path
            end = "" if entry.end_s is None else f"{entry.end_s:.12g}"
            stretch = f"@{entry.start_s:.12g}-{end}" * (rows_of[entry.path] > 1)
            recordings.append(
                Recording(
                    path=entry.path,
                    name=files[entry.path] + stretch,
                    subject=entry.subject or files[entry.path],
                    **self._label_fields(entry, classes),
                    database=self._database,
                    start_s=entry.start_s,
                    end_s=entry.end_s,
                    split=entry.split,
                    read_options={key: value for key, value in entry.options.items() if value},
                )
            )
        self._annotator.require_background(recordings, self.classes)
        return recordings

    @property
    def _is_numeric(self) -> bool:
        return self._annotator.task == "regression"

    def _label_fields(self, entry: Entry, classes: list[str] | None) -> dict[str, Any]:
        if entry.marks is not None:
            return self._annotator.fields(entry, classes)
        if entry.values is not None:
            return {"values": entry.values}
        return {"labels": entry.labels} if self.multilabel else {"label": entry.labels[0]}

    @cached_property
    def _checked(self) -> tuple[list[Entry], bool]:
        with _flags_as_options():
            entries, multilabel = self._entries()
            first: dict[Path, Entry] = {}
            for entry in tqdm(entries, "Checking files", leave=False, disable=None):
                self._check(entry, first.setdefault(entry.path, entry) if entry.path else entry)
            if any(entry.annotations for entry in entries):
                self._annotator.read(entries, self._rename)
            for entry in entries:
                if UNREADABLE in entry.labels:
                    entry.problems.append(f"The label {UNREADABLE} is reserved for predictions.")
            good = [entry for entry in entries if not entry.problems]
            bad = [
                _as_options(f"  {e.where}: {_as_text(e.problems)}") for e in entries if e.problems
            ]
            listing = first_of([line for each in bad for line in each.split("\n")])
            report = f"{len(bad)} of the {len(entries)} entries of {self._path}"
            if bad and not (self._skip_bad and good):
                fix = "\nCorrect them, or leave them out with --data.dataset_options.skip_bad true."
                hint = self._for_single_files * bool(
                    re.search(r"options\.(fs|units)", "".join(bad))
                )
                raise EcgflowError(f"{report} cannot be used:\n{listing}{hint}{fix * bool(good)}")
        if not good:
            raise EcgflowError(f"{self._path} has no recordings.")
        if bad:
            warn(f"{report} are left out:\n{listing}")
        self._rename.warn_of_doubts(
            self._given_labels | {label for entry in entries for label in entry.given_labels}
        )
        labels = {label for entry in good for label in entry.labels if not self._is_numeric}
        # WFDB's symbols differ by case.
        _warn_of_lookalikes("labels", labels - BEAT_SYMBOLS if good[0].annotations else labels)
        _warn_of_lookalikes("subjects", {entry.subject for entry in good if entry.subject})
        _log.info("%s: %d of %d entries", self._path, len(good), len(entries))
        return good, multilabel

    def _check(self, entry: Entry, first_of_file: Entry) -> None:
        if entry.subject and first_of_file.subject not in (None, entry.subject):
            entry.problems.append(f"{first_of_file.where} gives this file to another subject.")
        if entry.path is None:
            return
        try:
            entry.options = self._options | entry.options | self._stated_units(entry)
            entry.fs, entry.duration = self._measure(entry.path, ReadOptions(**entry.options))
            if entry.counts_samples:
                entry.start_s, entry.end_s = (
                    entry.start_s / entry.fs,
                    entry.end_s and entry.end_s / entry.fs,
                )
            if entry.start_s >= entry.duration:
                entry.problems.append(f"It starts at {entry.start_s:g} s of {entry.duration:g} s.")
        except (EcgflowError, OSError) as error:
            entry.problems.append(str(error))

    def _stated_units(self, entry: Entry) -> dict[str, None]:
        """The dataset's units are for the files that state none. A row's own replace any."""
        if entry.path and "units" in self._options and "units" not in entry.options:
            options = ReadOptions(**self._options | entry.options | {"units": None})
            with suppress(EcgflowError):
                if all(self._readers.open(entry.path, options, self._leads).units):
                    return {"units": None}
        return {}

    def _measure(self, path: Path, options: ReadOptions) -> tuple[float, float]:
        states = [file.stat() for file in self._readers.files(path)]
        key = (path, options, self._leads, *((s.st_size, s.st_ctime_ns) for s in states))
        if key not in _measured:
            stream = self._readers.open(path, options, self._leads)
            stream.check_units()
            stream.read(stream.samples - 1, stream.samples)  # Some damage shows only now.
            _measured[key] = stream.fs, stream.samples / stream.fs
        return _measured[key]


def _as_text(problems: list[str]) -> str:
    """Those of an annotation file each begin a line."""
    return " ".join(problems).replace(" \n", "\n").lstrip()


def _as_options(message: str) -> str:
    message = re.sub(r"(?<!\S)--lead (?=\S)", "--data.leads ", message)
    return _FLAG.sub(lambda flag: f"--data.dataset_options.{flag[1].replace('-', '_')}", message)


@contextmanager
def _flags_as_options() -> Iterator[None]:
    """Readers name the flags of `predict`."""
    try:
        yield
    except EcgflowError as error:
        raise EcgflowError(_as_options(str(error))) from None


def _file_names(paths: set[Path], folder: Path) -> dict[Path, str]:
    inner = [path.relative_to(folder) if path.is_relative_to(folder) else path for path in paths]
    return dict(zip(paths, record_names({path: path for path in inner}), strict=True))


def _warn_of_lookalikes(what: str, names: set[str]) -> None:
    groups = defaultdict(list)
    for name in sorted(names):
        groups[re.sub(r"^0+(?=\d)|\.0$", "", name.casefold())].append(name)
    if alike := [" and ".join(group) for group in groups.values() if len(group) > 1]:
        warn(f"These {what} look alike, and are taken as different: {abridged(alike)}.")
