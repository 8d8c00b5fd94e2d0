"""Windows prepared once into a memory-mapped file, keyed by their sources' content and settings."""

import json
import logging
import math
import shutil
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout
from numpy.typing import NDArray

from ecgflow.data.preparing import SAMPLE, write_windows
from ecgflow.data.sources import Sources
from ecgflow.data.window_table import window_table
from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError, abridged, require_known_format, warn
from ecgflow.io.reading import Readers
from ecgflow.preprocessing.detection.finding import detector_version
from ecgflow.preprocessing.windows import WindowSettings
from ecgflow.utils.files import atomic, cache_root, remove_scratch, write_json

_log = logging.getLogger(__name__)

# Part of the key, so that releases can share a cache. Raise it when the files' layout or the
# windows' values change.
_FORMAT = 7


class Signals(Protocol):
    def read_with_context(
        self, rows: NDArray[np.int64]
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]: ...


class Store:
    """Windows, and where each comes from.

    Attributes:
        signals: For each signal its record, subject, label, lead, windows and unreadable ones.
        table: For each window its record, subject, label, lead and start. The start of a beat's
            window is given as the beat's own sample, at its file's rate. The index is the row.
        key: The same for the same windows.
        rates: Of each record's file.
        copies: Pairs of records that share some signal.
        without_a_window: The number of labelled beats or stretches that have none.
    """

    signals: pd.DataFrame
    table: pd.DataFrame
    values: Signals
    key: str
    fingerprints: dict[str, str]
    rates: dict[str, float]
    main_leads: dict[str, str]
    short_records: list[str]
    copies: list[list[str]]
    without_a_window = 0


class WindowStore(Store):
    """A prepared folder."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.key = folder, folder.name
        index = json.loads((folder / "store.json").read_text("utf-8"))
        require_known_format(folder, index["format"], _FORMAT)
        starts = np.load(folder / "starts.npy")
        self.shape = (len(starts), *index["shape"])
        self.values = file = SignalsFile(folder / "signals.f32", self.shape, index["context_width"])
        if file.path.stat().st_size != file.size:
            raise ValueError("signals.f32 has the wrong size")
        self.fingerprints, self.rates = index["fingerprints"], index["rates"]
        self.main_leads, self.short_records = index["main_leads"], index["short_records"]
        self.copies, self.without_a_window = index["copies"], index["without_a_window"]
        self.signals = pd.DataFrame(index["signals"])
        self.table = window_table(self.signals, starts)


@dataclass(frozen=True)
class SignalsFile:
    """Holds no open map, so that it can go to a DataLoader's workers without being copied."""

    path: Path
    shape: tuple[int, ...]
    context_width: int  # A window's context follows its samples.

    @property
    def size(self) -> int:
        return (math.prod(self.shape) + self.shape[0] * self.context_width) * SAMPLE.itemsize

    def read_with_context(
        self, rows: NDArray[np.int64]
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        samples = math.prod(self.shape[1:])
        stored = np.memmap(self.path, SAMPLE, "r").reshape(self.shape[0], -1)
        windows = np.asarray(stored[rows, :samples]).reshape(len(rows), *self.shape[1:])
        return windows, np.asarray(stored[rows, samples:])


def prepare_store(recordings: Sequence[Recording], settings: WindowSettings) -> WindowStore:
    """Open the store for these recordings, after building it if there is none."""
    readers = Readers()
    sources = Sources.of(recordings, readers, _described(recordings, settings))
    folder = cache_root() / "windows" / sources.key
    folder.parent.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        if folder.exists():
            try:
                return WindowStore(folder)
            except EcgflowError:
                raise
            except (OSError, ValueError, KeyError, TypeError, EOFError) as error:
                warn(f"The prepared windows in {folder} are damaged ({error}), and are made again.")
                shutil.rmtree(folder)
        remove_scratch(folder.parent, folder.name)
        _log.info("Preparing the windows of %d records", len(recordings))
        with atomic(folder) as scratch:
            scratch.mkdir()
            with (scratch / "signals.f32").open("wb") as file:
                starts, index = write_windows(file, scratch, recordings, readers, settings)
            np.save(scratch / "starts.npy", starts)
            write_json(scratch / "store.json", {"format": _FORMAT, **index})
            # Or the key of the old content would lead to windows of the new.
            if changed := sources.changed():
                raise EcgflowError(f"{abridged(changed)} changed while it was read. Try again.")
    return WindowStore(folder)


def locked(folder: Path) -> AbstractContextManager[object]:
    lock = FileLock(folder.with_suffix(".lock"))
    try:
        return lock.acquire(blocking=False)
    except Timeout:
        if not folder.exists():
            _log.info("Waiting for another process, which prepares the same windows")
        return lock.acquire()


def _described(recordings: Sequence[Recording], settings: WindowSettings) -> str:
    finds_beats = settings.context and recordings[0].beats is None
    described = asdict(settings) | {"detector": finds_beats and detector_version(settings.detector)}
    return json.dumps([_FORMAT, described])
