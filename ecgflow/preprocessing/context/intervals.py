"""The context `rr`: a beat's timing against the rhythm around it and against its record's."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Series = NDArray[np.float64]

SHORTEST_S, LONGEST_S = 0.2, 3.0
_RANK_REACH = 48


def running(values: Series, count: int, quantile: float = 0.5) -> Series:
    """Of the `count` values around each, and of fewer near the ends."""
    around = pd.Series(values).rolling(count, min_periods=1, center=True)
    return around.quantile(quantile).to_numpy()


def timing(times: Series) -> tuple[Series, Series, Series]:
    """Logarithms of each beat's interval before and after, and of the usual one around it."""
    intervals = np.log(np.diff(times).clip(SHORTEST_S, LONGEST_S))
    before = np.r_[np.median(intervals[:8]), intervals]
    after = np.r_[intervals, np.median(intervals[-8:])]
    return before, after, running(_paired(before, after), 17)


def rr_features(times: Series) -> Series:
    """[beat, feature], from the beats' times in seconds. A difference of logarithms is a ratio."""
    before, after, local = timing(times)
    previous, usual, slow = shifted(before, 1), running(before, 7), running(before, 61, 0.8)
    steps = [np.abs(before - shifted(before, lag)) for lag in (1, 2, 3, 4)]
    # Bigeminy and trigeminy are regular at some lag. Fibrillation is at none, and there an early
    # beat means nothing.
    disorder = np.min([running(step, 41, 0.4) for step in steps], axis=0)
    earliness = [before - local, before - previous, before - after, before - slow]
    return np.column_stack(
        [
            *earliness,
            *(np.arcsinh(each / (disorder + 0.02)) for each in earliness),
            *(each - local for each in (after, previous, shifted(before, 2), shifted(after, -1))),
            *(before - shifted(usual, beats) for beats in (4, -4)),
            *(before - running(before, 61, quantile) for quantile in (0.2, 0.9)),
            before - running(_paired(before, after), 301, 0.75),
            *(before - np.quantile(before, quantile) for quantile in (0.5, 0.8, 0.9)),
            local - np.median(before),
            _rank(before),
            *(np.log(running(steps[0], 41, quantile) + 0.01) for quantile in (0.3, 0.5)),
            np.log(disorder + 0.01),
        ]
    )


def _paired(before: Series, after: Series) -> Series:
    """An early beat and its pause make up about two usual intervals."""
    return np.logaddexp(before, after) - np.log(2)


def shifted(values: NDArray[Any], beats: int) -> NDArray[Any]:
    return values[(np.arange(len(values)) - beats).clip(0, len(values) - 1)]


def _rank(values: Series) -> Series:
    """From -1, shorter than all around it, to 1. A near tie counts little, at any sampling rate."""
    padded = np.pad(values, _RANK_REACH, constant_values=np.nan)
    others = sliding_window_view(padded, 2 * _RANK_REACH + 1)
    return np.nanmean(np.tanh((values[:, None] - others) / 0.02), axis=1)
