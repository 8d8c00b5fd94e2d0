"""A recording's beats and the intervals between them, of which every measure is made."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.analysis.definitions import Definitions
from ecgflow.metrics import stretches
from ecgflow.metrics.events import Times, time_within

Series = NDArray[np.float64]

_FASTEST_S = 0.3  # Above 200 a minute, N beats are rather a tachycardia that was mislabelled.
_NEIGHBOURS = 11  # The intervals that a normal one is compared with.


@dataclass(frozen=True)
class Timeline:
    """In seconds. Whatever is said of an interval stands at the beat that ends it.

    Attributes:
        labels: N, S, V, F or Q.
        af: None where it is not known.
    """

    times: Series
    labels: NDArray[np.str_]
    duration_s: float
    unreadable: Times
    af: Times | None
    definitions: Definitions

    @cached_property
    def readable(self) -> Times:
        return stretches.without(np.array([[0, self.duration_s]]), self.unreadable)

    @property
    def readable_s(self) -> float:
        return float(stretches.lengths(self.readable).sum())

    @cached_property
    def intervals(self) -> Series:
        """NaN for the first beat, and for one that follows an unreadable stretch."""
        spans = self._spans()
        return np.where(time_within(spans, self.unreadable) > 0, np.nan, stretches.lengths(spans))

    @cached_property
    def in_af(self) -> NDArray[np.bool_]:
        return stretches.inside(self.times, stretches.NONE if self.af is None else self.af)

    @cached_property
    def rates(self) -> Series:
        """Beats a minute over the intervals around each. NaN unless all of them are there."""
        around = pd.Series(self.intervals).rolling(self.definitions.rate_intervals, center=True)
        return 60 / around.mean().to_numpy()

    @cached_property
    def is_normal(self) -> NDArray[np.bool_]:
        """Whether an interval is between N beats, out of fibrillation, and like those around.

        The last rule keeps out a missed or a false beat, of which one can double RMSSD.
        """
        is_sinus = (self.labels == "N") & ~self.in_af
        candidates = np.flatnonzero(
            is_sinus & np.roll(is_sinus, 1) & (self.intervals >= _FASTEST_S)
        )
        own = self.intervals[candidates]
        usual = pd.Series(own).rolling(_NEIGHBOURS, min_periods=1, center=True).median().to_numpy()
        normal = np.zeros(len(self.times), bool)
        normal[candidates] = np.maximum(own / usual, usual / own) <= self.definitions.nn_factor
        return normal

    def mean_rate(self, first: int = 0, end: int | None = None) -> float | None:
        """Over the intervals that end at these beats."""
        own = self.intervals[first:end]
        return 60 / float(np.nanmean(own)) if np.isfinite(own).any() else None

    def _spans(self) -> Times:
        return np.column_stack([np.r_[np.nan, self.times[:-1]][: len(self.times)], self.times])
