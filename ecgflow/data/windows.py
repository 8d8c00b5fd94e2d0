"""Cutting a record into windows at a model's rate. Training and prediction both come here."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import resample_poly

from ecgflow.io.record import Record

# Signal past the last window that is enough for resampling to match that of the whole record.
RESAMPLING_MARGIN_S = 1.0
_LONGEST_FILLED_GAP_S = 0.05
_FLAT_MV = 0.02
WHY_UNREADABLE = (
    f"they span less than {_FLAT_MV} mV (check the units) or have a gap over "
    f"{_LONGEST_FILLED_GAP_S * 1000:g} ms"
)


class Windows(NamedTuple):
    signals: NDArray[np.float32]  # [window, lead, time]
    starts: NDArray[np.int64]  # In samples at the new rate, from the start of the record.
    readable: NDArray[np.bool_]  # [window, lead]: neither flat nor with a long gap.


def cut_windows(
    record: Record, fs: float, length: int, start_s: float = 0.0, end_s: float | None = None
) -> Windows:
    """Every whole window of `length` samples, back to back from `start_s`."""
    ratio = Fraction(fs / record.fs).limit_denominator(10_000)
    available = math.ceil(record.signal.shape[1] * ratio)
    first = round(start_s * fs)
    end = available if end_s is None else min(available, round(end_s * fs))
    count = max(0, (end - first) // length)
    starts = first + length * np.arange(count)

    signals = np.empty((count, len(record.leads), length), dtype=np.float32)
    readable = np.empty(signals.shape[:2], dtype=bool)
    spans = [slice(int(s / ratio), math.ceil((s + length) / ratio)) for s in starts.tolist()]
    for lead, raw in enumerate(record.signal if count else []):
        filled, in_long_gap = _fill_gaps(raw, math.ceil(_LONGEST_FILLED_GAP_S * record.fs))
        resampled = resample_poly(filled, ratio.numerator, ratio.denominator, padtype="edge")
        signals[:, lead] = resampled[first : first + count * length].reshape(count, length)
        readable[:, lead] = [
            np.ptp(filled[span]) >= _FLAT_MV and not in_long_gap[span].any() for span in spans
        ]
    return Windows(signals, starts, readable)


def _fill_gaps(
    signal: NDArray[np.float32], longest: int
) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
    """Bridge every gap, so that none spreads through a filter, and mark those over `longest`."""
    missing = ~np.isfinite(signal)
    if not missing.any():
        return signal, missing
    if missing.all():
        return np.zeros_like(signal), missing
    filled = signal.copy()
    filled[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), signal[~missing])
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False))
    for begin, end in edges.reshape(-1, 2):
        missing[begin:end] = end - begin > longest
    return filled, missing
