"""Times that say when a packet of samples arrived, and not when each was taken."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import minimum_filter1d

Times = Callable[[int, int], NDArray[np.float64]]

BLOCK = 1 << 18
_FEWEST, _AROUND = 3, 9  # Packets.
# Within a packet, the stamps advance by this share of the true step. Up to the second, rows could
# as well be lost, unless the packets are all alike.
_SURELY, _PERHAPS = 0.25, 0.7


class Grid(NamedTuple):
    step: float
    precision: float  # Relative.
    gaps: list[tuple[int, float]]  # The row after each, and the time from the row before.


class Arrivals(NamedTuple):
    grid: Grid
    rows: float  # Of the usual packet.
    stamped_step: float  # Within one.


def arrivals(times: Times, rows: int) -> Arrivals | None:
    """None unless the stamps come in bursts. The step then follows from the count of rows."""
    with np.errstate(all="ignore"):
        head = times(0, min(rows, BLOCK))
        lag, steps = max(1, min(len(head) // 2, 4000)), np.diff(head)
        if len(head) < 4 * _FEWEST or not (steps >= 0).all() or not np.isfinite(head).all():
            return None
        mean = float(np.median(head[lag:] - head[:-lag])) / lag
        is_break = steps > 1.5 * mean
        if is_break.sum() < _FEWEST - 1 or not 1e-100 < mean < 1e100:
            return None
        stamped, sizes = float(steps[~is_break].mean()), np.diff(np.flatnonzero(is_break))
        are_alike = len(sizes) > _AROUND and all(
            np.ptp(np.quantile(each, [0.1, 0.9])) < 0.3 * np.median(each)
            for each in (sizes, steps[is_break])
        )
        # Packets that share one stamp need no care.
        if not 0 < stamped <= mean * (_PERHAPS if are_alike else _SURELY):
            return None
        if (ends := _ends(times, rows, 1.5 * mean)) is None:
            return None
    size = float(np.median(sizes))
    return Arrivals(_fitted(ends[0], ends[1], size), size, stamped)


def _ends(times: Times, rows: int, longest: float) -> NDArray[np.float64] | None:
    """The last row of each packet that another follows, and its time."""
    found = []
    for first in range(0, rows - 1, BLOCK):
        steps = np.diff(block := times(first, min(first + BLOCK + 1, rows)))
        if not ((steps >= 0) & np.isfinite(steps)).all():
            return None
        at = np.flatnonzero(steps > longest)
        found.append(np.stack([first + at, block[at]]))
    return np.hstack(found)


def _fitted(ends: NDArray[np.float64], times: NDArray[np.float64], size: float) -> Grid:
    """A packet that is late is made up for by the next ones. One that is lost never is."""
    times, lag = times - times[0], max(1, min(len(ends) // 4, _AROUND))
    step = float(np.median((times[lag:] - times[:-lag]) / (ends[lag:] - ends[:-lag])))
    delay, half = times - step * ends, _AROUND // 2
    later, earlier = (
        minimum_filter1d(delay, _AROUND, origin=n, mode="nearest") for n in (-half, half)
    )
    jumps = later[1:] - earlier[:-1]
    least = max(0.6 * size * step, 6 * float(np.median(np.abs(np.diff(delay)))))
    is_lost = (jumps > least) & (np.diff(delay) > least)
    is_lost[-2:] = False
    missing = np.where(is_lost, np.maximum(1, np.rint(jumps / step / size)) * size, 0).round()
    places = ends + np.r_[0, missing.cumsum()]
    slope, offset = np.polyfit(places, times, 1)
    scatter = float(np.std(times - slope * places - offset))
    precision = 1e-9 + 12 * scatter / np.sqrt(len(ends)) / np.ptp(times)
    gaps = [(int(ends[n]) + 1, (missing[n] + 1) * slope) for n in np.flatnonzero(is_lost)]
    return Grid(float(slope), float(min(precision, 0.01)), gaps)
