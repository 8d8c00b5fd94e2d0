"""What `predict` makes of a recording's rows: a summary, and WFDB annotations."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecgflow.io.annotations import BEAT_SYMBOLS
from ecgflow.io.stream import Stream
from ecgflow.runs.folder import Description
from ecgflow.tasks.base import UNREADABLE
from ecgflow.utils.files import scratch_beside

ANNOTATOR = "ecgflow"
_LONGEST_NOTE = 255


def summary_columns(run: Description) -> list[str]:
    counts = [f"n_{name}" for name in run.classes]
    pooled = [] if run.beats else ["predicted", *run.task.probability_columns]
    described = ["duration_s", "fs", "leads", "beats" if run.beats else "windows", UNREADABLE]
    return ["record", "status", *described, *counts, *pooled, "file", "error"]


class Summary:
    """Adds up a recording's rows as they come."""

    def __init__(self, run: Description, stream: Stream) -> None:
        self._run, self._stream = run, stream
        self._called: Counter[str] = Counter()
        self._total = np.zeros(len(run.classes))

    def add(self, rows: pd.DataFrame) -> None:
        self._called.update(rows["predicted"])
        self._total += np.nansum(rows[self._run.task.probability_columns].to_numpy(), axis=0)

    def row(self) -> dict[str, Any]:
        """A recording is judged by the mean probabilities of its readable windows."""
        run, stream, called = self._run, self._stream, self._called
        counts = np.array([*called.values()]) @ run.task.members([*called])
        readable = called.total() - called[UNREADABLE]
        pooled = run.task.decision_columns(self._total[None] / (readable or np.nan))
        return {
            "status": "ok" if readable else UNREADABLE,
            "duration_s": round(stream.samples / stream.fs, 3),
            "fs": stream.fs,
            "leads": "+".join(stream.leads),
            "beats" if run.beats else "windows": called.total(),
            UNREADABLE: called[UNREADABLE],
            **{f"n_{name}": int(count) for name, count in zip(run.classes, counts, strict=True)},
            **{key: values.item() for key, values in pooled.items() if not run.beats},
        }


class Annotations:
    """A mark for each beat, or a rhythm mark wherever the windows' class changes."""

    def __init__(self, run: Description, fs: float) -> None:
        self._beats, self._fs = run.beats, fs
        self._samples: list[int] = []
        self._classes: list[str] = []
        self._names: dict[str, str] = {}  # One object for each, over a day of beats.

    def add(self, rows: pd.DataFrame) -> None:
        samples = rows["sample"] if self._beats else np.rint(rows["start_s"] * self._fs)
        for sample, name in zip(samples, rows["predicted"], strict=True):
            if self._beats or self._classes[-1:] != [name]:
                self._samples.append(int(sample))
                self._classes.append(self._names.setdefault(name, name))

    def write(self, record: Path) -> None:
        import wfdb

        marks = {name: self._mark(name) for name in self._names}
        order = np.argsort(self._samples, kind="stable")
        symbols, notes = ([marks[self._classes[row]][part] for row in order] for part in (0, 1))
        target = record.with_name(f"{record.name}.{ANNOTATOR}")
        # wfdb accepts few characters in a record's name, which is not stored in the file.
        with scratch_beside(target) as folder:
            folder.mkdir()
            samples = np.array(self._samples)[order]
            wfdb.wrann(
                "r", ANNOTATOR, samples, symbols, aux_note=notes, fs=self._fs, write_dir=folder
            )
            (folder / f"r.{ANNOTATOR}").replace(target)

    def _mark(self, name: str) -> tuple[str, str]:
        """The symbol and the note. wfdb writes a byte for each character."""
        text = " ".join(name.split()).encode()[: _LONGEST_NOTE - 1].decode("latin-1")
        if not self._beats:
            return "+", f"({text}"
        symbol = "/" if name == "PB" else name
        return (symbol, "") if symbol in BEAT_SYMBOLS else ("Q", text)
