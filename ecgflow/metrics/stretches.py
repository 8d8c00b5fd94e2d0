"""Sets of stretches of time, as arrays [stretch, its start and its end] in order."""

import numpy as np
from numpy.typing import NDArray

from ecgflow.metrics.events import Times

NONE: Times = np.empty((0, 2))
_ROUNDING_S = 1e-6


def joined(*sets: Times) -> Times:
    """Their union. Stretches that touch become one."""
    every = np.vstack([NONE, *sets])
    every = every[every[:, 1] > every[:, 0]]
    starts, ends = every[np.argsort(every[:, 0])].T
    ends = np.maximum.accumulate(ends)
    is_first = starts > np.r_[-np.inf, ends[:-1]][: len(starts)] + _ROUNDING_S
    return np.column_stack([starts[is_first], ends[np.roll(is_first, -1)]])


def without(stretches: Times, holes: Times) -> Times:
    edges = np.unique(np.r_[stretches.ravel(), holes.ravel()])
    pieces = np.column_stack([edges[:-1], edges[1:]])
    middles, is_long = pieces.mean(1), lengths(pieces) > _ROUNDING_S
    return joined(pieces[inside(middles, stretches) & ~inside(middles, holes) & is_long])


def inside(times: NDArray[np.float64], stretches: Times) -> NDArray[np.bool_]:
    return np.asarray(np.searchsorted(stretches.ravel(), times, "right") % 2 == 1)


def lengths(stretches: Times) -> NDArray[np.float64]:
    return stretches[:, 1] - stretches[:, 0]
