"""Tasks with an answer for each sample. They are scored by the events that those make."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.errors import require_positive
from ecgflow.metrics import events
from ecgflow.metrics.events import Times
from ecgflow.tasks.base import NO_CLASS, Task

IGNORED = -1  # The target of a sample that has no label.
Piece = tuple[int, NDArray[np.float32]]  # A first sample, and outputs [output, sample] from there.
_TIMES = ["start_s", "end_s", "true_start_s", "true_end_s"]


class Events(NamedTuple):
    """Stretches or points of one signal, in order. What true ones do not cover is unlabelled."""

    times: Times  # In seconds.
    numbers: NDArray[np.int64]  # Each one's class from 1, or 0 for the background.

    def take(self, rows: Any) -> "Events":
        return Events(self.times[rows], self.numbers[rows])

    def samples(self, fs: float) -> NDArray[np.int64]:
        """[event, 2]: the first sample, and the one after the last."""
        return np.rint(self.times * fs).astype(np.int64)

    def cover(self, times: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Whether each time lies in one of the events."""
        reached = np.r_[-np.inf, np.maximum.accumulate(self.times[:, 1])]
        return times <= reached[np.searchsorted(self.times[:, 0], times, "right")]


@dataclass(frozen=True)
class SampleTask(Task):
    """A window's label is the set of classes in it, by which the splits are kept alike.

    Attributes:
        tolerance_s: How far each end of a found event may lie from the true one.
    """

    tolerance_s: float = 0.15

    kind, per_sample = "segmentation", True
    label_fields = ("stretches",)
    monitor = "val_dice"

    def __post_init__(self) -> None:
        require_positive(tolerance_s=self.tolerance_s)

    @abstractmethod
    def window_target(self, truth: Events, fs: float, start: int, length: int) -> NDArray[Any]:
        """The target of one window, whose last axis is time. `truth` is what lies near it."""

    @abstractmethod
    def events(self, pieces: Iterable[Piece], fs: float) -> Events:
        """What the outputs for one unbroken stretch say. The background is left out."""

    @property
    def reach_s(self) -> float:
        """How far from an event it has an effect on the targets."""
        return 0.0

    def test_rows(self, truth: Events, found: Events, span: tuple[float, float]) -> pd.DataFrame:
        """A row for each true event in `span`, and for each false one in a labelled stretch."""
        middles, tables = truth.times.mean(1), []
        tested = truth.take((middles >= span[0]) & (middles < span[1]))
        for number, name in enumerate(self.classes, 1):
            true, own = tested.times[tested.numbers == number].clip(*span), found.numbers == number
            partner = events.match(true, times := found.times[own], self.tolerance_s)
            false = np.setdiff1d(np.flatnonzero(truth.cover(times.mean(1))), partner)
            # Row -1 stands for no event.
            rows, nothing = np.r_[partner, false], np.full((1, 2), np.nan)
            given = np.vstack([times, nothing])[rows]
            wanted = np.vstack([true, nothing.repeat(len(false), 0)])
            right = events.time_within(given, truth.times[truth.numbers == number])
            columns = {
                "label": np.where(np.arange(len(rows)) < len(true), name, NO_CLASS),
                "predicted": np.where(rows >= 0, name, NO_CLASS),
                **dict(zip(_TIMES, np.hstack([given, wanted]).T, strict=True)),
                "right_s": right.round(9),
                "wrong_s": (self._labelled_time(given, truth) - right).round(9) + 0.0,
            }
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    def _labelled_time(self, times: Times, truth: Events) -> NDArray[np.float64]:
        return events.time_within(times, truth.times[np.diff(truth.times).ravel() > 0])

    @property
    def number_columns(self) -> list[str]:
        return [*_TIMES, "right_s", "wrong_s"]

    def is_valid(self, table: pd.DataFrame) -> bool:
        has_times = [
            (table[key] != NO_CLASS) == np.isfinite(table[columns]).all(axis=1)
            for key, columns in (("predicted", _TIMES[:2]), ("label", _TIMES[2:]))
        ]
        named = self.knows([*table["label"].unique(), *table["predicted"].unique()])
        return named and bool(np.all(has_times))

    def score_table(self, table: pd.DataFrame) -> dict[str, Any]:
        return events.score(table, self.classes)

    def subject_counts(self, table: pd.DataFrame) -> NDArray[np.float64]:
        return events.sums_by_subject(table, self.classes)

    def scores_of(self, counts: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
        return events.scores_of(counts)

    def errors(self, table: pd.DataFrame) -> pd.DataFrame:
        """An error is as severe as its window has errors."""
        wrong = table[table["label"] != table["predicted"]]
        return wrong.assign(severity=wrong.groupby("window")["label"].transform("size"))


def labelled_samples(truth: Events, fs: float, start: int, length: int) -> NDArray[np.int64]:
    """Each sample's class number, or IGNORED."""
    numbers = np.full(length, IGNORED)
    edges = (truth.samples(fs) - start).clip(0, length).tolist()
    for (first, end), number in zip(edges, truth.numbers.tolist(), strict=True):
        numbers[first:end] = number
    return numbers


def run_starts(values: NDArray[Any]) -> NDArray[np.int64]:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.r_[True, values[1:] != values[:-1]][: len(values)])


def in_parts(targets: Any, size: int = 256) -> Iterator[NDArray[Any]]:
    """The targets of many windows, which are made only when they are asked for."""
    for first in range(0, len(targets), size):
        yield targets[np.arange(first, min(first + size, len(targets)))]
