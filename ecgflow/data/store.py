"""Windows prepared once into a memory-mapped file, keyed by their sources' content and settings."""

import hashlib
import json
import math
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock
from numpy.typing import NDArray
from tqdm import tqdm

from ecgflow.data.dataset import Recording
from ecgflow.data.windows import RESAMPLING_MARGIN_S, WindowSettings, cut_windows
from ecgflow.errors import EcgflowError, warn
from ecgflow.files import atomic, cache_root, write_json
from ecgflow.io.reading import Reader, installed_readers, reader_for
from ecgflow.io.record import Record, main_lead
from ecgflow.task import joined

# Part of the key. Raise it when the files' layout or the windows' values change.
_FORMAT = 3
_SAMPLE = np.dtype("<f4")


class WindowStore:
    """A prepared folder.

    Attributes:
        signals: For each signal its record, subject, label, lead, windows and unreadable ones.
        table: For each window its id (`window`), record, subject, label, lead and start. The start
            of a beat's window is given as the beat's own sample, at its file's rate.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        index = json.loads((folder / "store.json").read_text("utf-8"))
        starts = np.load(folder / "starts.npy")
        self.shape = (len(starts), *index["shape"])
        if (folder / "signals.f32").stat().st_size != math.prod(self.shape) * _SAMPLE.itemsize:
            raise ValueError("signals.f32 has the wrong size")
        self.fingerprints: dict[str, str] = index["fingerprints"]
        self.rates: dict[str, float] = index["rates"]  # Of the files.
        self.short_records: list[str] = index["short_records"]
        self.signals = pd.DataFrame(index["signals"])
        rows = self.signals.index.repeat(self.signals["windows"])
        table = self.signals.loc[rows, ["record", "subject", "label", "lead"]].reset_index(
            drop=True
        )
        table["start"] = starts
        table.insert(0, "window", table["record"] + ":" + table["lead"] + ":" + starts.astype(str))
        self.table = table

    @property
    def signals_file(self) -> "SignalsFile":
        return SignalsFile(self.folder / "signals.f32", self.shape)


@dataclass(frozen=True)
class SignalsFile:
    """Holds no open map, so that it can go to a DataLoader's workers without being copied."""

    path: Path
    shape: tuple[int, ...]

    def read(self, rows: NDArray[np.int64]) -> NDArray[np.float32]:
        return np.asarray(np.memmap(self.path, _SAMPLE, "r", shape=self.shape)[rows])


def prepare_store(recordings: Sequence[Recording], settings: WindowSettings) -> WindowStore:
    """Open the store for these recordings, after building it if there is none."""
    installed = installed_readers()
    readers = [reader_for(recording.path, installed) for recording in recordings]
    folder = cache_root() / "windows" / _key(recordings, readers, settings)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        if folder.exists():
            try:
                return WindowStore(folder)
            except (OSError, ValueError, KeyError, EOFError) as error:
                warn(f"The prepared windows in {folder} are damaged ({error}), and are made again.")
                shutil.rmtree(folder)
        with atomic(folder) as scratch:
            _build(scratch, recordings, readers, settings)
    return WindowStore(folder)


def _key(recordings: Sequence[Recording], readers: list[Reader], settings: WindowSettings) -> str:
    digest = hashlib.sha256(json.dumps([_FORMAT, asdict(settings)]).encode())
    for recording, reader in zip(recordings, readers, strict=True):
        digest.update(json.dumps(vars(recording) | {"path": None}).encode())
        for path in reader.files(recording.path):
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:32]


def _build(
    folder: Path, recordings: Sequence[Recording], readers: list[Reader], settings: WindowSettings
) -> None:
    folder.mkdir()
    signals: list[dict[str, Any]] = []
    starts, short_records, fingerprints, rates = [], [], {}, {}
    with (folder / "signals.f32").open("wb") as file:
        progress = tqdm(
            recordings, desc="Preparing windows", unit="record", leave=False, disable=None
        )
        for recording, reader in zip(progress, readers, strict=True):
            end_s = None if recording.end_s is None else recording.end_s + RESAMPLING_MARGIN_S
            record = reader.read(recording.path, leads=settings.named_leads, end_s=end_s)
            fingerprints[recording.name] = _fingerprint(record, recording.end_s)
            rates[recording.name] = float(record.fs)
            if record.signal.shape[1] < round((recording.end_s or 0) * record.fs):
                short_records.append(recording.name)
            for signal, values, positions in _signals_of(recording, record, settings):
                file.write(values.astype(_SAMPLE).tobytes())
                starts.append(positions)
                signals.append(signal)
    if not any(signal["windows"] for signal in signals):
        raise EcgflowError(
            f"No record holds a readable window of {settings.length} samples at {settings.fs:g} Hz "
            f"({settings.length / settings.fs:g} s). Shorten data.window, or check the records."
        )
    np.save(folder / "starts.npy", np.concatenate(starts))
    index = {
        "format": _FORMAT,
        "shape": settings.shape,
        "fingerprints": fingerprints,
        "rates": rates,
    }
    write_json(folder / "store.json", index | {"short_records": short_records, "signals": signals})


def _signals_of(
    recording: Recording, record: Record, settings: WindowSettings
) -> Iterator[tuple[dict[str, Any], NDArray[np.float32], NDArray[np.int64]]]:
    """For each signal its row of the index, its readable windows, and where they are."""
    if settings.leads == "main":
        row = main_lead(record.leads)
        record = Record(record.signal[[row]], record.fs, [record.leads[row]], record.name)
    if settings.leads == "each":
        groups = {lead: slice(row, row + 1) for row, lead in enumerate(record.leads)}
    else:
        groups = {"+".join(record.leads): slice(None)}
    beats = None if recording.beats is None else np.fromiter(recording.beats, np.int64)
    windows = cut_windows(record, settings, recording.start_s, recording.end_s, beats)
    positions = windows.starts if windows.beats is None else windows.beats
    whole = recording.label if recording.labels is None else joined(recording.labels)
    labels = np.array([(recording.beats or {}).get(at, whole) for at in positions.tolist()])
    for lead, rows in groups.items():
        readable = windows.readable[:, rows].all(axis=1)
        for label in [whole] if whole else sorted(set(labels.tolist())):
            of_class = labels == label
            kept = of_class & readable
            signal = {
                "record": recording.name,
                "subject": recording.subject,
                "label": label,
                "lead": lead,
                "windows": int(kept.sum()),
                "unreadable": int((of_class & ~readable).sum()),
            }
            yield signal, windows.signals[kept, rows], positions[kept]


def _fingerprint(record: Record, end_s: float | None) -> str:
    """Of the samples, not the files, so that an excerpt and its whole record agree."""
    end = None if end_s is None else math.ceil(end_s * record.fs)
    digest = hashlib.sha256(json.dumps([record.fs, record.leads]).encode())
    digest.update(np.nan_to_num(record.signal[:, :end]).astype(_SAMPLE).tobytes())
    return digest.hexdigest()[:16]
