"""The marks of WFDB annotation files, and those inside EDF+ files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecgflow.datasets.annotations.marks import Marks, mark_table, until_the_next
from ecgflow.io.annotations import BEAT_SYMBOLS, read_marks
from ecgflow.io.edf_reader import edf_annotations
from ecgflow.io.wfdb_header import header_of, read_header

_WAVES = {"p": "P", "t": "T", "u": "U", **dict.fromkeys(BEAT_SYMBOLS, "QRS")}
# With the peak inside its limits or just before them, or else with the one limit that it has.
_WAVE = re.compile(r"\(\w\)|\w\(\)|\w\)|\(\)|\(\w|.")
_HOUSEKEEPING = re.compile(r"recording (start|end|stop)s?|(start|end) of (the )?recording", re.I)
_NOT_BEATS = frozenset('+~|"[]!')


def wfdb_marks(file: Path, recording: Path, fs: float, duration: float) -> Marks:
    found = read_marks(file, file.with_suffix(""))
    # Samples count frames, of which a record with several rates has fewer.
    rate = found.fs or (read_header(header).fs if (header := header_of(recording)) else fs)
    times, symbols = found.sample / rate, [str(symbol) for symbol in found.symbol]
    notes = [note.strip("\0 ") for note in found.aux_note]
    marks = Marks(file.name, "mark", per_second=rate, unit="samples")
    is_beat = np.array([symbol in BEAT_SYMBOLS for symbol in symbols], bool)
    is_change = np.array([symbol == "+" for symbol in symbols], bool) & np.array(notes, bool)
    marks.points = _points(times, symbols, is_beat)
    rhythms = _points(times, [note.removeprefix("(") for note in notes], is_change)
    marks.stretches, marks.waves = until_the_next(rhythms, duration), _waves(times, symbols)
    return marks


def edf_marks(file: Path, duration: float) -> Marks:
    found = [
        (onset, onset + (length or 0), text.strip(), row)
        for row, (onset, length, text) in enumerate(edf_annotations(file), 1)
        if text.strip() and not _HOUSEKEEPING.fullmatch(text.strip())
    ]
    marks = Marks(file.name, "annotation")
    sort_into(marks, mark_table(*zip(*found, strict=True)), duration)
    return marks


def sort_into(marks: Marks, table: pd.DataFrame, duration: float) -> None:
    """Tell points from stretches. Those converted from WFDB still have its other marks."""
    is_point = table["end"] == table["start"]
    is_change = is_point & table["label"].str.fullmatch(r"\([A-Z]\w*").astype(bool)
    points, changes = table[is_point & ~is_change], table[is_change]
    if set(points["label"]) <= BEAT_SYMBOLS | _NOT_BEATS and "N" in set(points["label"]):
        points = points[~points["label"].isin(_NOT_BEATS)]
    rhythms = until_the_next(changes.assign(label=changes["label"].str[1:]), duration)
    marks.points, marks.stretches = points, table[~is_point] if (~is_point).any() else rhythms


def _points(times: Any, labels: Sequence[str], chosen: Any) -> pd.DataFrame:
    rows = np.flatnonzero(chosen)
    return mark_table(times[rows], times[rows], (labels[row] for row in rows.tolist()), rows + 1)


def _waves(times: Any, symbols: Sequence[str]) -> pd.DataFrame:
    """A wave that lacks a limit or its peak has no label, as far as its neighbours."""
    if ")" not in symbols:
        return mark_table()
    rows = [row for row, symbol in enumerate(symbols) if symbol in _WAVES or symbol in ("(", ")")]
    text = "".join(symbols[row] if symbols[row] in "()" else "w" for row in rows)
    at = times[rows]
    waves: list[tuple[float, float, str | None, int]] = []
    for wave in _WAVE.finditer(text):
        first, last, peak = wave.start(), wave.end() - 1, wave[0].find("w")
        name = _WAVES[symbols[rows[first + peak]]] if peak >= 0 else None
        # A paced beat's mark is its spike, which is also its onset, and is then given only once.
        if name and (len(wave[0]) == 3 or (wave[0], name) == ("w)", "QRS")):
            waves.append((at[first + (wave[0] == "w()")], at[last], name, rows[first] + 1))
        else:
            around = at[max(0, first - 1)], at[min(last + 1, len(at) - 1)]
            waves.append((*around, None, rows[first] + 1))
    return mark_table(*zip(*waves, strict=True))
