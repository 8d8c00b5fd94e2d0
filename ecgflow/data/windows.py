"""Cutting a record into windows at a model's rate. Training and prediction both come here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.signal import resample_poly

from ecgflow.errors import EcgflowError
from ecgflow.io.record import Record

# Signal past the last window that is enough for resampling to match that of the whole record.
RESAMPLING_MARGIN_S = 1.0
_LONGEST_FILLED_GAP_S = 0.05
_FLAT_MV = 0.02
WHY_UNREADABLE = (
    f"they span less than {_FLAT_MV} mV (check the units) or have a gap over "
    f"{_LONGEST_FILLED_GAP_S * 1000:g} ms"
)


@dataclass(frozen=True)
class WindowSettings:
    """The config's keys fs, window, leads, resample and pad."""

    fs: float
    length: int
    leads: tuple[str, ...] | Literal["each", "main"] = "each"
    resample: bool = True
    pad: bool = False

    @property
    def named_leads(self) -> tuple[str, ...] | None:
        return None if isinstance(self.leads, str) else self.leads

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.named_leads or [None]), self.length


def lead_setting(leads: str | Sequence[str]) -> tuple[str, ...] | Literal["each", "main"]:
    if not leads:
        raise EcgflowError("data.leads must be `each` or `main`, or name at least one lead.")
    if leads == "each" or leads == "main":
        return "each" if leads == "each" else "main"
    return (leads,) if isinstance(leads, str) else tuple(leads)


class Windows(NamedTuple):
    signals: NDArray[np.float32]  # [window, lead, time]
    starts: NDArray[np.int64]  # In samples at `fs`, from the start of the record.
    readable: NDArray[np.bool_]  # [window, lead]: neither flat nor with a long gap.
    fs: float
    beats: NDArray[np.int64] | None  # Each window's beat, in samples at the record's own rate.

    @property
    def usable(self) -> NDArray[np.bool_]:
        """For each window, whether all of its leads are readable."""
        return np.asarray(self.readable.all(axis=1))


def cut_windows(
    record: Record,
    settings: WindowSettings,
    start_s: float = 0.0,
    end_s: float | None = None,
    beats: NDArray[np.int64] | None = None,
) -> Windows:
    """Every whole window between two times: back to back, or centred on each beat.

    With `pad`, a stretch shorter than one window, or a beat near an end, is filled up with the
    sample at that end.
    """
    fs, length = settings.fs if settings.resample else record.fs, settings.length
    ratio = Fraction(fs / record.fs).limit_denominator(10_000)
    available = math.ceil(record.signal.shape[1] * ratio)
    first = round(start_s * fs)
    end = available if end_s is None else min(available, round(end_s * fs))
    if beats is None:
        count = max((end - first) // length, int(settings.pad and end > first))
        starts = first + length * np.arange(count)
    else:
        centres = np.rint(beats * float(ratio)).astype(np.int64)
        starts = centres - length // 2
        low, high = (centres, centres + 1) if settings.pad else (starts, starts + length)
        fits = (low >= first) & (high <= end)
        starts, beats = starts[fits], beats[fits]

    signals = np.empty((len(starts), len(record.leads), length), dtype=np.float32)
    readable = np.empty(signals.shape[:2], dtype=bool)
    spans = [
        slice(int(max(s, first) / ratio), math.ceil(min(s + length, end) / ratio))
        for s in starts.tolist()
    ]
    for lead, raw in enumerate(record.signal if spans else []):
        filled, in_long_gap = _fill_gaps(raw, math.ceil(_LONGEST_FILLED_GAP_S * record.fs))
        resampled = resample_poly(filled, ratio.numerator, ratio.denominator, padtype="edge")
        padded = np.pad(resampled[first:end], length, mode="edge")
        signals[:, lead] = sliding_window_view(padded, length)[starts - first + length]
        readable[:, lead] = [
            np.ptp(filled[span]) >= _FLAT_MV and not in_long_gap[span].any() for span in spans
        ]
    return Windows(signals, starts, readable, fs, beats)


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
