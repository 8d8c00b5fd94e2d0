"""Annotations of any format that ecgflow reads, as the labels that EC57 compares."""

import csv
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ecgflow.datasets.annotations.marks import Marks, mark_table, until_the_next
from ecgflow.datasets.annotations.signal_files import edf_marks
from ecgflow.datasets.annotations.tables import ENDINGS, Tables
from ecgflow.datasets.custom.entries import Entry
from ecgflow.errors import EcgflowError, abridged
from ecgflow.io.annotations import BEAT_SYMBOLS, read_marks
from ecgflow.io.wfdb_header import header_of, read_header
from ecgflow.metrics.ec57 import AF, ATRIAL_FLUTTER, VF, Labels
from ecgflow.metrics.events import Times
from ecgflow.metrics.stretches import joined
from ecgflow.tasks.base import UNREADABLE
from ecgflow.utils.problems import first_of
from ecgflow.utils.tables import read_table

_PREDICTED = ["record", "start_s", "end_s", "predicted"]
RHYTHM_NAMES = {
    AF: {"af", "afib", "atrial fibrillation"},
    ATRIAL_FLUTTER: {"afl", "atrial flutter"},
    VF: {"vf", "vfl", "vfib", "ventricular fibrillation", "ventricular flutter"},
}
_OTHER_NAMES = {"PB": "/", "QRS": "Q", "mark": "Q"}  # The last two are beats without a class.


@dataclass(frozen=True)
class Source:
    """One recording's annotations. `read` takes the rate and duration that they may lack."""

    read: Callable[[float | None, float], Labels]
    fs: float | None = None
    duration: float | None = None


def sources_in(path: Path, annotator: str) -> dict[str, Source]:
    """By the recording's name. In a folder, the files whose ending is `annotator` are read."""
    if path.is_dir():
        files = sorted(path.rglob(f"*.{annotator}"))
        if not files:
            endings = sorted({file.suffix[1:] for file in path.rglob("*.*")} - {"hea", "dat"})
            raise EcgflowError(
                f"{path} holds no file that ends in .{annotator}. Name its annotator, which may "
                f"be: {abridged(endings, 12) or 'none'}."
            )
        return {f.relative_to(path).with_suffix("").as_posix(): _of_file(f) for f in files}
    if path.suffix == ".hea" or (not path.is_file() and Path(f"{path}.{annotator}").is_file()):
        path = Path(f"{str(path).removesuffix('.hea')}.{annotator}")
    if not path.is_file():
        raise EcgflowError(f"There is no annotation file {path}.")
    if _is_from_predict(path):
        return _predictions(path)
    return {path.stem: _of_file(path)}


def _of_file(file: Path) -> Source:
    fs = duration = None
    if found := header_of(file.with_suffix("")):
        header = read_header(found)
        fs, duration = header.fs, header.sig_len and header.sig_len / header.fs
    is_wfdb = file.suffix.lower() not in (*ENDINGS, ".edf", ".bdf")
    if is_wfdb and not fs:
        fs = read_marks(file, file.with_suffix("")).fs
    read = _wfdb if is_wfdb else _table if file.suffix.lower() in ENDINGS else _edf
    return Source(partial(read, file), fs, duration or None)


def _wfdb(file: Path, fs: float | None, duration: float) -> Labels:
    marks = read_marks(file, file.with_suffix(""))
    if not (rate := marks.fs or fs) and len(marks.sample):
        raise EcgflowError(f"{file} states no sampling rate, and has no header. Give --fs.")
    times, symbols = marks.sample / (rate or 1), np.array(marks.symbol, str)
    notes = [note.strip("\0 ").removeprefix("(") for note in marks.aux_note]
    rows = [row for row in np.flatnonzero(symbols == "+") if notes[row]]
    changes = mark_table(times[rows], times[rows], (notes[row] for row in rows), rows)
    episodes = _episodes(until_the_next(changes, duration))
    if len(turns := np.flatnonzero(np.isin(symbols, ["[", "]"]))):
        changes = mark_table(times[turns], times[turns], symbols[turns], turns)
        episodes[VF] = _joined(until_the_next(changes, duration).query("label == '['"))
    is_beat = np.isin(symbols, list(BEAT_SYMBOLS))
    # A file of rhythm marks alone says nothing of beats. An empty one has found none.
    beats = symbols[is_beat].tolist() if is_beat.any() or not rows else None
    return Labels(times[is_beat], beats, episodes)


def _edf(file: Path, fs: float | None, duration: float) -> Labels:
    return _of_marks(edf_marks(file, duration))


def _table(file: Path, fs: float | None, duration: float) -> Labels:
    def read(rate: float) -> Marks:
        entry = Entry(file.name, file, [], fs=rate, duration=duration)
        return Tables(None, None, None, None, wants_rhythm=False).marks(file, entry)

    marks = read(fs or 1)
    if not fs and marks.unit == "samples":
        raise EcgflowError(f"{file} counts samples, and nothing states their rate. Give --fs.")
    if marks.problems:
        raise EcgflowError(f"{file} cannot be read:\n{first_of(marks.problems)}")
    return _of_marks(marks)


def _of_marks(marks: Marks) -> Labels:
    points = marks.points
    symbols = _symbols(points["label"], marks.source) if len(points) else None
    return Labels(points["start"].to_numpy(), symbols, _episodes(marks.stretches))


def _is_from_predict(file: Path) -> bool:
    with file.open(encoding="utf-8-sig", errors="replace", newline="") as text:
        return (
            file.suffix.lower() == ".csv"
            and next(csv.reader([text.readline(200)]))[:4] == _PREDICTED
        )


def _predictions(file: Path) -> dict[str, Source]:
    try:
        table = read_table(file, numbers=_PREDICTED[1:3])
        table = table[(table["record"] != "") | (table["predicted"] != "")]  # Not empty rows.
        # A recording that has only unreadable rows has still been tested.
        if not len(names := table["record"].unique()):
            raise ValueError("it has no rows")
        table = table[(table["predicted"] != UNREADABLE) | ("sample" not in table)]
        middles = (table["start_s"] + table["end_s"]) / 2
        table["time"] = pd.to_numeric(table.get("time_s", middles))
        if table["time"].isna().any():
            raise ValueError("a row lacks its time")
    except ValueError as error:
        raise EcgflowError(f"{file} is not as `ecgflow predict` wrote it: {error}") from None

    def labels(rows: pd.DataFrame, *_: object) -> Labels:
        rows = rows.sort_values("time", kind="stable")
        beats = rows if "sample" in rows else rows[rows["predicted"] == "QRS"]
        if len(beats) or "sample" in rows:
            return Labels(beats["time"].to_numpy(), _symbols(beats["predicted"], file.name))
        stretches = rows.rename(columns={"start_s": "start", "end_s": "end", "predicted": "label"})
        return Labels(episodes=_episodes(stretches))

    return {name: Source(partial(labels, table[table["record"] == name])) for name in names}


def _symbols(labels: Iterable[str], source: str) -> list[str]:
    symbols = [_OTHER_NAMES.get(label, label) for label in labels]
    if strays := sorted(set(symbols) - BEAT_SYMBOLS):
        raise EcgflowError(
            f"{source} has the beat label(s) {abridged(strays, 12)}. EC57 needs N, S, V, F and Q, "
            "or WFDB's symbols for beats."
        )
    return symbols


def _episodes(stretches: pd.DataFrame) -> dict[str, Times]:
    """Whoever marks rhythms is taken to mark AF. VF counts only where there is some."""
    if stretches.empty:
        return {}
    names = stretches["label"].str.casefold().str.removeprefix("(")
    found = {kind: _joined(stretches[names.isin(own)]) for kind, own in RHYTHM_NAMES.items()}
    return {kind: times for kind, times in found.items() if kind == AF or len(times)}


def _joined(stretches: pd.DataFrame) -> Times:
    """Those that touch are one episode."""
    return joined(stretches[["start", "end"]].to_numpy(float))
