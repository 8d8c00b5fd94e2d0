"""Runs of missing samples."""

import math

import numpy as np
from numpy.typing import NDArray

LONGEST_FILLED_S = 0.05


def runs_of(marked: NDArray[np.bool_]) -> NDArray[np.int64]:
    """[run, its first sample and its end]."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def is_long(samples: int, fs: float) -> bool:
    return samples > math.ceil(LONGEST_FILLED_S * fs)


def fill_gaps(
    signal: NDArray[np.float32], fs: float
) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
    """Fill every gap, so that none spreads through a filter, and mark the long ones.

    A short one gets a straight line. Each half of a long one repeats the sample at its edge, so
    that what lies beside it does not depend on how far away its other end is.
    """
    missing = ~np.isfinite(signal)
    if not missing.any():
        return signal, missing
    if missing.all():
        return np.zeros_like(signal), missing
    filled = signal.copy()
    filled[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), signal[~missing])
    for begin, end in runs_of(missing).tolist():
        missing[begin:end] = is_long(end - begin, fs)
        if missing[begin] and begin > 0 and end < len(signal):
            middle = (begin + end) // 2
            filled[begin:middle], filled[middle:end] = signal[begin - 1], signal[end]
    return filled, missing
