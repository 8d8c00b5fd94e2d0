"""One row for each recording, from the rows that `predict` gives it."""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd

from ecgflow.io.stream import Stream
from ecgflow.runs.folder import Description
from ecgflow.tasks.base import UNREADABLE


class Summary(ABC):
    """Adds up a recording's rows as they come."""

    def __init__(self, run: Description) -> None:
        self._run = run
        self._hidden = {f"p_{name}" for name in run.classes}

    @property
    def columns(self) -> list[str]:
        later = [f"n_{name}" for name in self._run.later_classes] + [*self._later_figures()]
        own = [key for key in self._figures() if key not in later]
        return ["record", "status", "duration_s", "fs", "leads", *own, "file", "error", *later]

    @property
    def shown(self) -> list[str]:
        """The columns for a terminal."""
        return [key for key in self._figures() | self._later_figures() if key not in self._hidden]

    def row(self, stream: Stream) -> dict[str, Any]:
        return {
            "status": "ok" if self._is_readable() else UNREADABLE,
            "duration_s": round(stream.samples / stream.fs, 3),
            "fs": stream.fs,
            "leads": "+".join(stream.leads),
            **self._figures(),
            **self._later_figures(),
        }

    def _later_figures(self) -> dict[str, Any]:
        """Their columns follow those that the first release had."""
        return {}

    @abstractmethod
    def add(self, rows: pd.DataFrame) -> None: ...

    @abstractmethod
    def _figures(self) -> dict[str, Any]: ...

    @abstractmethod
    def _is_readable(self) -> bool: ...


class _OfWindows(Summary):
    """A recording is judged by the mean outputs of its readable windows."""

    def __init__(self, run: Description) -> None:
        super().__init__(run)
        self._task = run.task.for_windows("A summary")
        self._count = self._readable = 0
        self._total, self._unreadable_s = np.zeros(run.task.outputs), 0.0

    def add(self, rows: pd.DataFrame) -> None:
        if "time_s" in rows:
            self._unreadable_s += (rows["end_s"] - rows["start_s"])[rows["time_s"].isna()].sum()
            rows = rows.dropna(subset="time_s")
        outputs = rows[self._task.output_columns].dropna()
        self._count, self._readable = self._count + len(rows), self._readable + len(outputs)
        self._total += outputs.to_numpy().sum(0)

    def _later_figures(self) -> dict[str, Any]:
        return {"unreadable_s": round(self._unreadable_s, 3)} if self._run.marks_stretches else {}

    def _counts(self) -> dict[str, int]:
        counted = "beats" if self._run.beats else "windows"
        return {counted: self._count, UNREADABLE: self._count - self._readable}

    def _pooled(self) -> dict[str, Any]:
        pooled = self._task.decision_columns(self._total[None] / (self._readable or np.nan))
        return {key: values.item() for key, values in pooled.items()}

    def _figures(self) -> dict[str, Any]:
        return self._counts() | self._pooled()

    def _is_readable(self) -> bool:
        return bool(self._readable)


class _OfClasses(_OfWindows):
    def __init__(self, run: Description) -> None:
        super().__init__(run)
        self._of_classes = np.zeros(run.task.outputs, int)

    def add(self, rows: pd.DataFrame) -> None:
        super().add(rows)
        self._of_classes += self._task.members(rows["predicted"]).sum(0)

    def _figures(self) -> dict[str, Any]:
        counts = zip(self._task.classes, self._of_classes.tolist(), strict=True)
        own = {f"n_{name}": count for name, count in counts}
        return self._counts() | own | ({} if self._run.beats else self._pooled())


class _OfEvents(Summary):
    def __init__(self, run: Description) -> None:
        super().__init__(run)
        self._called: Counter[str] = Counter()
        self._seconds: dict[str, float] = defaultdict(float)
        self._parts = 0

    def add(self, rows: pd.DataFrame) -> None:
        self._called.update(rows["predicted"])
        lengths = (rows["end_s"] - rows["start_s"]).groupby(rows["predicted"]).sum()
        for name, seconds in lengths.items():
            self._seconds[name] += seconds
        self._parts += 1

    def _figures(self) -> dict[str, Any]:
        counts = {f"n_{name}": self._called[name] for name in self._run.classes}
        names = (*self._run.classes, UNREADABLE)
        return counts | {f"{name}_s": round(self._seconds[name], 3) for name in names}

    def _is_readable(self) -> bool:
        """Each part of the rows is one stretch that is readable, or one that is not."""
        return self._parts > self._called[UNREADABLE]


def new_summary(run: Description) -> Summary:
    kinds = {"classification": _OfClasses, "regression": _OfWindows, "segmentation": _OfEvents}
    return kinds[run.task.kind](run)
