"""Windows prepared once into a memory-mapped file, keyed by their sources' content and settings."""

import hashlib
import itertools
import json
import math
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock
from numpy.typing import NDArray
from tqdm import tqdm

from ecgflow.data.copies import find_copies, marks_of
from ecgflow.data.dataset import Recording
from ecgflow.data.windows import RESAMPLING_MARGIN_S, WindowSettings, cut_windows
from ecgflow.errors import EcgflowError, warn
from ecgflow.files import atomic, cache_root, write_json
from ecgflow.io.leads import main_lead
from ecgflow.io.reading import Readers
from ecgflow.io.source import ReadOptions
from ecgflow.io.stream import Stream
from ecgflow.task import joined

# Part of the key. Raise it when the files' layout or the windows' values change.
_FORMAT = 4
_SAMPLE = np.dtype("<f4")
_Part = tuple[NDArray[np.float32], NDArray[np.int64]]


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
        self.copies: list[list[str]] = index["copies"]  # Pairs of records.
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
    readers = Readers()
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


def _key(recordings: Sequence[Recording], readers: Readers, settings: WindowSettings) -> str:
    @cache  # Many recordings may be stretches of one file.
    def content(path: Path) -> bytes:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()

    digest = hashlib.sha256(json.dumps([_FORMAT, asdict(settings)]).encode())
    for recording in recordings:
        digest.update(json.dumps(vars(recording) | {"path": None}).encode())
        digest.update(b"".join(map(content, readers.files(recording.path))))
    return digest.hexdigest()[:32]


def _build(
    folder: Path, recordings: Sequence[Recording], readers: Readers, settings: WindowSettings
) -> None:
    folder.mkdir()
    signals: list[dict[str, Any]] = []
    starts, short_records, fingerprints, marks, rates = [], [], {}, {}, {}
    with (folder / "signals.f32").open("wb") as file:
        for recording, stream in _opened(recordings, readers, settings):
            name, rates[recording.name] = recording.name, stream.fs
            fingerprints[name], own_marks = _identify(recording, stream)
            if stream.samples < round((recording.end_s or 0) * stream.fs):
                short_records.append(name)
            for signal, parts in _signals_of(recording, stream, settings):
                for values, positions in parts:
                    file.write(values.astype(_SAMPLE).tobytes())
                    starts.append(positions)
                signals.append(signal)
                if signal["windows"]:  # Flat lines are all alike, and no copies.
                    marks[name] = own_marks
    if not marks:
        raise EcgflowError(
            f"No record holds a readable window of {settings.length} samples at {settings.fs:g} Hz "
            f"({settings.length / settings.fs:g} s). Shorten data.window, or check the records and "
            "their units."
        )
    np.save(folder / "starts.npy", np.concatenate(starts))
    index = {
        "format": _FORMAT,
        "shape": settings.shape,
        "fingerprints": fingerprints,
        "copies": find_copies(marks, fingerprints),
        "rates": rates,
    }
    write_json(folder / "store.json", index | {"short_records": short_records, "signals": signals})


def _opened(
    recordings: Sequence[Recording], readers: Readers, settings: WindowSettings
) -> Iterator[tuple[Recording, Stream]]:
    """Neighbours that are stretches of one file share its stream."""
    progress = tqdm(recordings, desc="Preparing windows", unit="record", leave=False, disable=None)
    for (path, options), same in itertools.groupby(progress, lambda r: (r.path, r.read_options)):
        stretches = list(same)
        end_s = max(each.end_s or math.inf for each in stretches) + RESAMPLING_MARGIN_S
        stream = readers.open(
            path, ReadOptions(**options), settings.named_leads, end_s if end_s < math.inf else None
        )
        stream.check_units()
        yield from ((recording, stream) for recording in stretches)


def _signals_of(
    recording: Recording, stream: Stream, settings: WindowSettings
) -> Iterator[tuple[dict[str, Any], list[_Part]]]:
    """For each signal its row of the index, and its readable windows with their places."""
    if settings.leads == "main":
        stream = stream.only([main_lead(stream.leads)])
    if settings.leads == "each":
        groups = {lead: slice(row, row + 1) for row, lead in enumerate(stream.leads)}
    else:
        groups = {"+".join(stream.leads): slice(None)}
    beats = None if recording.beats is None else np.fromiter(recording.beats, np.int64)
    whole = recording.label if recording.labels is None else joined(recording.labels)
    parts: dict[tuple[str, str], list[_Part]] = defaultdict(list)
    unreadable: Counter[tuple[str, str]] = Counter()
    for windows in cut_windows(stream, settings, recording.start_s, recording.end_s, beats):
        positions = windows.starts if windows.beats is None else windows.beats
        labels = np.array([(recording.beats or {}).get(at, whole) for at in positions.tolist()])
        for (lead, rows), label in itertools.product(groups.items(), set(labels.tolist())):
            kept = (labels == label) & windows.readable[:, rows].all(axis=1)
            parts[lead, label].append((windows.signals[kept, rows], positions[kept]))
            unreadable[lead, label] += int((labels == label).sum() - kept.sum())
    for lead, label in itertools.product(
        groups, [whole] if whole else sorted({k[1] for k in parts})
    ):
        signal = {
            "record": recording.name,
            "subject": recording.subject,
            "label": label,
            "lead": lead,
            "windows": sum(len(positions) for _, positions in parts[lead, label]),
            "unreadable": unreadable[lead, label],
        }
        yield signal, parts[lead, label]


def _identify(recording: Recording, stream: Stream) -> tuple[str, NDArray[np.uint64]]:
    """A fingerprint and marks. Of the samples, so that an excerpt and its whole record agree."""
    digest = hashlib.sha256(json.dumps([stream.fs, stream.leads]).encode())
    end = None if recording.end_s is None else math.ceil(recording.end_s * stream.fs)
    marks = [np.empty(0, np.uint64)]
    for _, piece in stream.pieces(int(recording.start_s * stream.fs), end):
        digest.update(np.nan_to_num(piece).T.astype(_SAMPLE).tobytes())
        marks.append(marks_of(piece))
    return digest.hexdigest()[:16], np.concatenate(marks)
