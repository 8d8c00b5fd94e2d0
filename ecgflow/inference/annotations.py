"""The rows that `predict` gives a recording, as WFDB annotations."""

import itertools
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ecgflow.io.annotations import BEAT_SYMBOLS
from ecgflow.runs.folder import Description
from ecgflow.tasks.base import UNREADABLE
from ecgflow.utils.files import put_in_place, scratch_beside

ANNOTATOR = "ecgflow"
_LONGEST_NOTE = 255

_WAVE_SYMBOLS = {"P": "p", "QRS": "N", "T": "t", "U": "u"}
_RHYTHM_NOTES = {"AF": "AFIB"}
Mark = tuple[str, str]  # The symbol and the note.
UNREADABLE_FROM, READABLE_FROM = ("~", UNREADABLE), ("~", "")


class Annotations:
    """A mark for each beat, each change of class or each estimate, or three for each stretch."""

    def __init__(self, run: Description, fs: float) -> None:
        self._run, self._fs = run, fs
        self._samples: list[int] = []
        self._marks: list[Mark] = []
        self._known: dict[Mark, Mark] = {}  # One object for each, over a day of beats.

    def add(self, rows: pd.DataFrame) -> None:
        kinds = {"classification": self._classes, "regression": self._estimates}
        marks: list[tuple[float, Mark]] = []
        if "time_s" in rows:
            for start_s, end_s in rows.loc[rows["time_s"].isna(), ["start_s", "end_s"]].to_numpy():
                edges = np.rint([start_s * self._fs, end_s * self._fs])
                marks += zip(edges, (UNREADABLE_FROM, READABLE_FROM), strict=True)
            rows = rows.dropna(subset="time_s")
        own = kinds.get(self._run.task.kind, self._events)(rows)
        for sample, mark in itertools.chain(marks, own):
            self._samples.append(int(sample))
            self._marks.append(self._known.setdefault(mark, mark))

    def write(self, record: Path) -> None:
        write_marks(record, self._samples, self._marks, self._fs)

    def _classes(self, rows: pd.DataFrame) -> Iterator[tuple[float, Mark]]:
        samples = rows["sample"] if self._run.beats else np.rint(rows["start_s"] * self._fs)
        names = rows["predicted"].replace(_RHYTHM_NOTES if self._run.reads_rhythm else {})
        for sample, name in zip(samples, names, strict=True):
            mark = _beat_mark(name) if self._run.beats else ("+", f"({_note(name)}")
            if self._run.beats or self._marks[-1:] != [mark]:
                yield sample, mark

    def _estimates(self, rows: pd.DataFrame) -> Iterator[tuple[float, Mark]]:
        values = rows[self._run.task.for_windows("An estimate").output_columns].to_numpy()
        # Not at the start: WFDB takes a comment at sample 0 for one about the file.
        middles = np.rint((rows["start_s"] + rows["end_s"]) / 2 * self._fs)
        for sample, own in zip(rows.get("sample", middles), values, strict=True):
            text = " ".join(map("{}={:.6g}".format, self._run.classes, own))
            yield sample, ('"', _note(UNREADABLE if np.isnan(own).any() else text))

    def _events(self, rows: pd.DataFrame) -> Iterator[tuple[float, Mark]]:
        edges = np.rint(rows[["start_s", "end_s"]].to_numpy(float) * self._fs)
        for (start, end), name in zip(edges, rows["predicted"], strict=True):
            if start == end:
                yield start, _beat_mark(name)
                continue
            middle = (_WAVE_SYMBOLS[name], "") if name in _WAVE_SYMBOLS else ('"', _note(name))
            yield from ((start, ("(", "")), ((start + end) // 2, middle), (end, (")", "")))


def _beat_mark(name: str) -> Mark:
    symbol = "/" if name == "PB" else name
    return (symbol, "") if symbol in BEAT_SYMBOLS else ("Q", _note(name))


def _note(name: str) -> str:
    """wfdb writes and reads a byte for each character, so only what Latin-1 lacks is in UTF-8."""
    text = unicodedata.normalize("NFC", " ".join(name.split()))
    if max(text, default="") <= "\xff":
        return text[: _LONGEST_NOTE - 1]
    return text.encode()[: _LONGEST_NOTE - 1].decode(errors="ignore").encode().decode("latin-1")


def write_marks(record: Path, samples: Sequence[int], marks: Sequence[Mark], fs: float) -> None:
    """In any order. The file is the record's name with the ending .ecgflow."""
    import wfdb

    order = np.argsort(samples, kind="stable")
    symbols, notes = ([marks[row][part] for row in order] for part in (0, 1))
    target = record.with_name(f"{record.name}.{ANNOTATOR}")
    # wfdb accepts few characters in a record's name, which is not stored in the file.
    with scratch_beside(target) as folder:
        folder.mkdir()
        file = folder / f"r.{ANNOTATOR}"
        if len(samples):
            # WFDB's code for a noise mark where no signal can be read.
            subtypes = np.array([-(marks[row] == UNREADABLE_FROM) for row in order])
            details = {"subtype": subtypes, "aux_note": notes, "fs": fs, "write_dir": folder}
            wfdb.wrann("r", ANNOTATOR, np.array(samples)[order], symbols, **details)
        else:  # wfdb refuses to write no marks, and reads them.
            file.write_bytes(b"\0\0")
        put_in_place(file, target)
