"""The context `hrv`: heart-rate variability, and how often the rhythm is broken."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import periodogram

from ecgflow.preprocessing.context.intervals import LONGEST_S, SHORTEST_S, Series

SPAN_S = 300
# Every record's beats are put on one grid, or the steps between intervals would tell its rate.
_GRID_HZ = 128
_BANDS_HZ = ((0.0033, 0.04), (0.04, 0.15), (0.15, 0.4))
_SPECTRUM_HZ = 2
_USUAL_WITHIN = 0.15
_FLOOR_S = 0.002


def hrv_features(times: Series) -> Series:
    """From the times of the beats in one stretch."""
    times = np.rint(times * _GRID_HZ) / _GRID_HZ
    intervals = np.diff(times).clip(SHORTEST_S, LONGEST_S)
    deviation = intervals / median_filter(np.pad(intervals, 5, "reflect"), 11)[5:-5] - 1
    is_usual = np.abs(deviation) <= max(_USUAL_WITHIN, np.sort(np.abs(deviation))[1])
    normal = intervals[is_usual]
    steps, turns = np.diff(normal), np.diff(np.sign(np.diff(intervals)))
    lagged = (normal[lag:] - normal[:-lag] for lag in np.minimum([1, 4, 16], len(normal) - 1))
    spreads = [
        normal.std(),
        *map(_rms, lagged),
        *_band_amplitudes(times[1:][is_usual], normal),
        intervals.std(),
        _rms(np.diff(intervals)),
        np.quantile(np.abs(np.diff(intervals)), 0.75),
    ]
    rare = [np.abs(steps) > 0.05, deviation < -_USUAL_WITHIN, deviation > _USUAL_WITHIN]
    return np.r_[
        np.log(normal.mean()),
        np.log(np.array(spreads) + _FLOOR_S),
        np.log(np.array([each.mean() for each in rare]) + 0.005),
        (np.abs(turns) == 2).mean(),
        spreads[1] / (spreads[0] + _FLOOR_S),
    ]


def _rms(values: Series) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _band_amplitudes(times: Series, intervals: Series) -> list[float]:
    even = np.interp(np.arange(times[0], times[-1] + 1, 1 / _SPECTRUM_HZ), times, intervals)
    hertz, density = periodogram(even, _SPECTRUM_HZ, "hann", nfft=max(1024, len(even)))
    return [np.sqrt(density[(hertz >= a) & (hertz < b)].sum() * hertz[1]) for a, b in _BANDS_HZ]
