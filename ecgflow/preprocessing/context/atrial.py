"""The context `atrial`: signs of whether the sinus node leads.

In fibrillation many beats come early and none is ectopic. There, no P wave and no interval recurs.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.signal import detrend

from ecgflow.preprocessing.context.beat_shapes import BeatShapes, neighbours, ratio, size
from ecgflow.preprocessing.context.intervals import Series, running, shifted, timing

_P_WAVE = (-68, -16)  # 270 to 60 ms before the mark.
_NEARBY, _WIDER, _RECURRENCE_REACH = 21, 101, 60  # In beats.
_SAME_INTERVAL = 0.04


def atrial_features(signal: NDArray[np.float32], fs: float, times: Series) -> Series:
    """[beat, feature], from one lead and the beats' times in it."""
    before, after, local = timing(times)
    shapes = BeatShapes(signal, fs, times)
    rates = [before, after, local, np.full(len(times), np.median(before))]  # `rr` has only ratios.
    return np.column_stack([*rates, *_p_waves(shapes, before, local), *_regularity(before, after)])


def _p_waves(shapes: BeatShapes, before: Series, local: Series) -> list[Series]:
    waves = detrend(shapes.part(*_P_WAVE))
    forms = ratio(waves, size(waves)[:, None])
    timely = (before - local > -0.05)[:, None].astype(float)
    sums, weights = (uniform_filter1d(each, _NEARBY, 0) for each in (forms * timely, timely))
    nearby = sums / (weights + 1e-3)
    # The slowest beats are the likeliest to be sinus beats, and clear of the last T wave.
    slow = before >= np.quantile(before, 0.8) - 1e-6
    usual = np.median(waves[slow], 0)
    likeness = ratio(forms @ usual, size(usual))
    of_record = [
        size(forms.mean(0)),
        np.median(likeness[slow]),
        np.log(ratio(size(usual), np.median(size(shapes.complexes()))) + 0.005),
    ]
    return [
        size(nearby),
        (forms * nearby).sum(1) / (size(nearby) + 1e-3),
        np.log(ratio(size(waves - usual), size(usual)) + 0.05),
        *(shifted(likeness, beats) for beats in (0, 1, -1)),
        *(running(likeness, count) for count in (5, _NEARBY)),
        *(np.full(len(waves), value) for value in of_record),
    ]


def _regularity(before: Series, after: Series) -> list[Series]:
    deviation = np.abs(before - running(before, 31))
    steady = [
        np.exp(-((x / _SAME_INTERVAL) ** 2)) for x in (before - shifted(before, 1), deviation)
    ]
    pairs = np.column_stack([before, after])
    distances = size(pairs[neighbours(len(pairs), _RECURRENCE_REACH)] - pairs[:, None])
    recurrence = np.exp(-((distances / 0.05) ** 2)).mean(1)
    return [
        *(uniform_filter1d(each, count) for each in steady for count in (_NEARBY, _WIDER)),
        *(np.log(running(deviation, count, 0.25) + 0.01) for count in (_NEARBY, _WIDER)),
        *(np.log(each + 0.01) for each in (recurrence, running(recurrence, 41, 0.75))),
    ]
