"""The rate and the gaps that follow from a time for each sample."""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, warn
from ecgflow.io.packets import BLOCK, Grid, Times, arrivals

TIME_NAME = re.compile(
    r"time|zeit|temps(?!\w)|tiempo|tempo|elapsed|^(t|ts|s|ms|min|(milli)?(secs?|seconds?)|millis)$",
    re.IGNORECASE,
)
SECONDS_PER = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek", "sekunden"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hour", "hours"), 3600.0),
}
# Less than a factor of 1,000 apart, so that only one of s, ms, us and ns can give such a rate.
_ECG_RATES_HZ = (25, 20_000)
_AGREEMENT = 0.02  # A recorder's clock and the one that stamped its samples differ a little.
_LONGEST_PACKET_S, _FASTEST_STREAM_HZ = 4, 5000
_SHORTEST_BURST_S = 0.25  # Shorter bursts that are mostly gaps are no recording.


class Timing(NamedTuple):
    fs: float | None
    gaps: tuple[tuple[float, float], ...] = ()  # As `Source.with_gaps` takes them.
    why_no_rate: str = ""


class _IrregularError(Exception):
    pass


def timing_of(
    times: Times, rows: int, seconds_per: float | None, expected_fs: float | None, what: object
) -> Timing:
    """`expected_fs` is the rate that the file states elsewhere, or that the user gave."""
    try:
        grid = _of_arrivals(times, rows, seconds_per, expected_fs) or _grid(times, rows)
    except _IrregularError as problem:
        if expected_fs:
            warn(f"The times of {what} {problem}. Its samples are taken as evenly spaced.")
        return Timing(expected_fs, (), f"gives no rate, since its times {problem}")
    counts = grid.step == 1 and not seconds_per
    if counts:  # Sample numbers, or milliseconds.
        fs, why = expected_fs, "has times that count up by one, which may be samples or ms"
    else:
        rates = _rates(grid.step, seconds_per)
        fs = simplest(rates[0], grid.precision) if rates else expected_fs
        why = f"has times in steps of {grid.step:g}, whose unit is unknown"
    if fs and expected_fs:
        if not math.isclose(fs, expected_fs, rel_tol=_AGREEMENT + grid.precision):
            raise EcgflowError(
                f"The times of {what} give {fs:g} Hz, not the {expected_fs:g} Hz that is stated or "
                "given. Correct one of them."
            )
        fs = expected_fs
    if fs and grid.gaps and rows / (1 + len(grid.gaps)) < _SHORTEST_BURST_S * fs:
        span = rows + sum(length / grid.step - 1 for _, length in grid.gaps)
        if span > 2 * rows and len(grid.gaps) > 1 and not expected_fs:
            both = f"{fs:g} Hz within one, and {fs * rows / span:.4g} Hz in all"
            return Timing(None, (), f"has times in bursts, which give {both}")
    gaps = ((row / fs, (length / grid.step - 1) / fs) for row, length in grid.gaps if fs)
    return Timing(fs, tuple(gaps), why)


def _rates(step: float, seconds_per: float | None) -> list[float]:
    """None or one."""
    if seconds_per:
        return [1 / step / seconds_per]
    rates = (1000.0**power / step for power in range(4))
    return [rate for rate in rates if _ECG_RATES_HZ[0] <= rate < _ECG_RATES_HZ[1]]


def _of_arrivals(
    times: Times, rows: int, seconds_per: float | None, expected_fs: float | None
) -> Grid | None:
    """None also for a recorder that rests between its bursts, whose stamps are true."""
    if not (found := arrivals(times, rows)) or not found.grid.step > 0:
        return None
    stamped, counted = (_rates(step, seconds_per) for step in (found.stamped_step, found.grid.step))
    if expected_fs and stamped and math.isclose(stamped[0], expected_fs, rel_tol=_AGREEMENT):
        return None
    is_stream = counted and found.rows / _LONGEST_PACKET_S < counted[0] < _FASTEST_STREAM_HZ
    return found.grid if is_stream else None


def simplest(rate: float, precision: float) -> float:
    """The roundest rate that the figures allow, since 0.002778 s means 360 Hz."""
    rounded = (round(rate, digits) for digits in range(5))
    return next((each for each in rounded if abs(each - rate) <= rate * precision), rate)


def _grid(times: Times, rows: int) -> Grid:
    """Times may be rounded, shaky, or shared by a packet of samples. Only a long step is a gap."""
    step = tolerance = spread = spent = 0.0
    gaps: list[tuple[int, float]] = []
    counted, last_row, last_time = 0, 0, float(times(0, 1)[0])
    for first in range(0, rows, BLOCK):
        block = times(first, min(first + BLOCK, rows))
        with np.errstate(all="ignore"):
            changes = np.diff(block, prepend=last_time)
        if len(wrong := np.flatnonzero(~(changes >= 0) | np.isinf(changes))):
            fault = "go backwards" if changes[wrong[0]] < 0 else "are missing"
            raise _IrregularError(f"{fault} at sample {first + wrong[0] + 1:,}")
        ticks = np.flatnonzero(changes)
        counts, lengths = np.diff(first + ticks, prepend=last_row), changes[ticks]
        if not len(ticks):
            continue
        last_row, last_time = first + int(ticks[-1]), float(block[-1])
        if not step:
            if len(ticks) > 1 and counts.max() > 1:  # The first packet may be only a part of one.
                ticks, counts, lengths = ticks[1:], counts[1:], lengths[1:]
            step, tolerance = _usual_step(counts, lengths)
        excess = lengths - counts * step
        regular = excess <= tolerance
        counted, spent = counted + int(counts[regular].sum()), spent + lengths[regular].sum()
        spread = max(spread, np.ptp(excess[regular])) if regular.any() else spread
        gaps += zip((first + ticks)[~regular].tolist(), (excess + step)[~regular], strict=True)
    if not counted or not 1e-100 < spent / counted < 1e100:
        raise _IrregularError("do not advance")
    precision = 1e-9 + spread * math.sqrt(1 + len(gaps)) / spent
    return Grid(float(spent / counted), float(precision), gaps)


def _usual_step(counts: NDArray[np.int64], lengths: NDArray[np.float64]) -> tuple[float, float]:
    """And how much longer a step may be. Jitter also shortens steps, and lost samples never do."""
    step = float(np.quantile(lengths / counts, 0.5, method="lower"))
    excess = lengths - counts * step
    usual = float(np.quantile(lengths, 0.5, method="lower"))
    tolerance = max(0.501 * usual, -1.5 * float(excess.min()))
    if (long := excess > tolerance).sum() > max(10, 0.05 * len(long)):
        mean = lengths.sum() / counts.sum()
        if np.ptp(np.cumsum(lengths - counts * mean)) < mean:  # Rounded to about a step.
            return step, 1.5 * float(excess.max())
        if not step or np.abs(excess / step - np.rint(excess / step)).mean() > 0.1:
            raise _IrregularError("are irregular")
    return step, tolerance


def rises_evenly(values: NDArray[np.float64]) -> bool:
    """Whether a column is a time or a count. No ECG does this for long."""
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        if len(steps) < 2 or not (steps >= 0).all() or not (usual := np.median(steps)) > 0:
            return False
        return bool(
            (np.abs(steps - usual) <= 0.51 * usual).mean() > (0.5 if len(steps) > 50 else 0.9)
        )
