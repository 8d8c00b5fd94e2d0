"""What the datasets of a user's own files share: every entry is checked before any is used."""

import logging
import re
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError, abridged, warn
from ecgflow.io.folders import record_names
from ecgflow.io.reading import Readers
from ecgflow.io.source import ReadOptions
from ecgflow.tasks.base import UNREADABLE

_log = logging.getLogger(__name__)

_FLAG = re.compile(r"(?<!\S)--(fs|units|lead-names|variable|decimal|encoding|sheet|columns)\b")
_durations: dict[object, float] = {}  # Each fold of a study lists the same files again.


@dataclass
class Entry:
    where: str  # For messages.
    path: Path | None
    labels: list[str]
    subject: str | None = None
    split: str | None = None
    start_s: float = 0.0
    end_s: float | None = None
    options: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)


class OwnFiles(ABC):
    groups_by_file = True  # Where it names no subjects.
    _for_single_files = ""

    def __init__(
        self, path: str, skip_bad: bool, leads: Sequence[str] | None, **options: Any
    ) -> None:
        self._path, self._skip_bad, self._leads = Path(path).expanduser(), skip_bad, leads
        self._options = {key: value for key, value in options.items() if value is not None}
        ReadOptions(**self._options)

    @abstractmethod
    def _entries(self) -> tuple[list[Entry], bool]:
        """And whether an entry may have several labels."""

    @property
    def _folder(self) -> Path:
        return self._path

    @cached_property
    def _readers(self) -> Readers:
        return Readers()

    @cached_property
    def classes(self) -> list[str]:
        return sorted({label for entry in self._checked[0] for label in entry.labels})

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
        recordings = []
        for entry in entries:
            assert entry.path
            end = "" if entry.end_s is None else f"{entry.end_s:.12g}"
            stretch = f"@{entry.start_s:.12g}-{end}" * (rows_of[entry.path] > 1)
            recordings.append(
                Recording(
                    path=entry.path,
                    name=files[entry.path] + stretch,
                    subject=entry.subject or files[entry.path],
                    label=None if self.multilabel else entry.labels[0],
                    labels=entry.labels if self.multilabel else None,
                    start_s=entry.start_s,
                    end_s=entry.end_s,
                    split=entry.split,
                    read_options={key: value for key, value in entry.options.items() if value},
                )
            )
        return recordings

    @cached_property
    def _checked(self) -> tuple[list[Entry], bool]:
        with _flags_as_options():
            entries, multilabel = self._entries()
            first: dict[Path, Entry] = {}
            for entry in tqdm(entries, "Checking files", leave=False, disable=None):
                self._check(entry, first.setdefault(entry.path, entry) if entry.path else entry)
            good = [entry for entry in entries if not entry.problems]
            bad = [f"\n  {e.where}: {' '.join(e.problems)}" for e in entries if e.problems]
            report = f"{len(bad)} of the {len(entries)} entries of {self._path}"
            if bad and not (self._skip_bad and good):
                fix = "\nCorrect them, or leave them out with --data.dataset_options.skip_bad true."
                hint = self._for_single_files * bool(re.search("--fs|--units", "".join(bad)))
                raise EcgflowError(
                    f"{report} cannot be used:{''.join(bad)}{hint}{fix * bool(good)}"
                )
        if not good:
            raise EcgflowError(f"{self._path} has no recordings.")
        if bad:
            warn(_as_options(f"{report} are left out:{''.join(bad)}"))
        _warn_of_lookalikes("labels", {label for entry in good for label in entry.labels})
        _warn_of_lookalikes("subjects", {entry.subject for entry in good if entry.subject})
        _log.info("%s: %d of %d entries", self._path, len(good), len(entries))
        return good, multilabel

    def _check(self, entry: Entry, first_of_file: Entry) -> None:
        if UNREADABLE in entry.labels:
            entry.problems.append(f"The label {UNREADABLE} is reserved for predictions.")
        if entry.subject and first_of_file.subject not in (None, entry.subject):
            entry.problems.append(f"{first_of_file.where} gives this file to another subject.")
        if entry.path is None:
            return
        try:
            entry.options = self._options | entry.options | self._stated_units(entry)
            duration = self._duration(entry.path, ReadOptions(**entry.options))
            if entry.start_s >= duration:
                entry.problems.append(f"It starts at {entry.start_s:g} s of {duration:g} s.")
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

    def _duration(self, path: Path, options: ReadOptions) -> float:
        states = [file.stat() for file in self._readers.files(path)]
        key = (path, options, self._leads, *((s.st_size, s.st_ctime_ns) for s in states))
        if key not in _durations:
            stream = self._readers.open(path, options, self._leads)
            stream.check_units()
            stream.read(stream.samples - 1, stream.samples)  # Some damage shows only now.
            _durations[key] = stream.samples / stream.fs
        return _durations[key]


def _as_options(message: str) -> str:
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
