"""Cutting a record into windows at a model's rate. Training and prediction both come here."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.signal import resample_poly

from ecgflow.errors import EcgflowError
from ecgflow.io.gaps import LONGEST_FILLED_S, fill_gaps
from ecgflow.io.stream import PIECE_VALUES, Stream
from ecgflow.preprocessing.context.kinds import ContextName, context_width
from ecgflow.preprocessing.detection.finding import LEARNED

# Signal beside a window that is enough for resampling to match that of the whole record.
RESAMPLING_MARGIN_S = 1.0
FLAT_MV = 0.02
_WHY_UNREADABLE = (
    f"they span less than {FLAT_MV} mV (check the units) or have a gap over "
    f"{LONGEST_FILLED_S * 1000:g} ms"
)

LeadRule = Literal["each", "main", "pairs"]


@dataclass(frozen=True)
class WindowSettings:
    """The config's keys fs, window, leads, resample, pad, context and detector.

    Attributes:
        covering: Leave no sample out. The last window then ends where the stretch does.
    """

    fs: float
    length: int
    leads: tuple[str, ...] | LeadRule = "each"
    resample: bool = True
    pad: bool = False
    context: tuple[ContextName, ...] = ()
    covering: bool = False
    detector: str = LEARNED

    @property
    def named_leads(self) -> tuple[str, ...] | None:
        return None if isinstance(self.leads, str) else self.leads

    @property
    def shape(self) -> tuple[int, int]:
        return 2 if self.leads == "pairs" else len(self.named_leads or [None]), self.length

    @property
    def context_width(self) -> int:
        return context_width(self.context, leads=self.shape[0])

    @property
    def why_unreadable(self) -> str:
        return _WHY_UNREADABLE + ", or too few beats for their context" * bool(self.context)


def lead_setting(leads: str | Sequence[str]) -> tuple[str, ...] | LeadRule:
    if not leads:
        raise EcgflowError("data.leads must be each, main or pairs, or name at least one lead.")
    if rule := next((rule for rule in get_args(LeadRule) if rule == leads), None):
        return cast(LeadRule, rule)
    return (leads,) if isinstance(leads, str) else tuple(leads)


class Windows(NamedTuple):
    signals: NDArray[np.float32]  # [window, lead, time]
    starts: NDArray[np.int64]  # In samples at `fs`, from the start of the record.
    readable: NDArray[np.bool_]  # [window, lead]: neither flat nor with a long gap.
    fs: float
    beats: NDArray[np.int64] | None  # Each window's beat, in samples at the record's own rate.
    context: NDArray[np.float32]  # [window, feature]

    @property
    def usable(self) -> NDArray[np.bool_]:
        """For each window, whether all of its leads are readable."""
        return np.asarray(self.readable.all(axis=1))

    @classmethod
    def joined(cls, parts: Iterable["Windows"]) -> "Windows":
        signals, starts, readable, rates, beats, context = zip(*parts, strict=True)
        join = np.concatenate
        all_beats = None if beats[0] is None else join(beats)
        return cls(join(signals), join(starts), join(readable), rates[0], all_beats, join(context))


def cut_windows(
    stream: Stream,
    settings: WindowSettings,
    start_s: float = 0.0,
    end_s: float | None = None,
    beats: NDArray[np.int64] | None = None,
) -> Iterator[Windows]:
    """Every whole window between two times: back to back, or centred on each beat.

    They come a few at a time, and equal those of the whole record resampled at once. With `pad`, a
    stretch shorter than one window, or a beat near an end, is filled up with the sample there.
    """
    fs, length = settings.fs if settings.resample else stream.fs, settings.length
    ratio = Fraction(fs / stream.fs).limit_denominator(10_000)
    available = math.ceil(stream.samples * ratio)
    first = round(start_s * fs)
    end = available if end_s is None else min(available, round(end_s * fs))
    if beats is None and settings.covering:
        starts = np.arange(first, end, length).clip(max=max(first, end - length))
    elif beats is None:
        count = max((end - first) // length, int(settings.pad and end > first))
        starts = first + length * np.arange(count)
    else:
        centres = np.rint(beats * float(ratio)).astype(np.int64)
        starts = centres - length // 2
        low, high = (centres, centres + 1) if settings.pad else (starts, starts + length)
        fits = (low >= first) & (high <= end)
        starts, beats = starts[fits], beats[fits]

    values = PIECE_VALUES // len(stream.leads)
    reach, done = max(1, int(values * min(float(ratio), 1))), 0
    while done < len(starts):
        some = starts[done : done + max(1, values // length)]
        # Beats may lie far apart, or come in any order.
        near = np.maximum.accumulate(some) - np.minimum.accumulate(some) < reach
        rows = slice(done, done := done + int(near.sum()))
        signals, readable = _cut(stream, ratio, starts[rows], length, range(first, end))
        if settings.leads == "pairs":  # A lead stands in for its unreadable partner.
            signals = np.where(readable[..., None], signals, signals[:, ::-1])
            readable |= readable[:, ::-1]
        own, no_context = None if beats is None else beats[rows], signals[:, 0, :0]
        yield Windows(signals, starts[rows], readable, fs, own, no_context)


def _cut(
    stream: Stream, ratio: Fraction, starts: NDArray[np.int64], length: int, allowed: range
) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
    up, down = ratio.numerator, ratio.denominator
    lows, highs = starts.clip(min=allowed.start), (starts + length).clip(max=allowed.stop)
    low, high = int(lows.min()), int(highs.max())
    # SciPy's filter reaches ten samples of the slower rate, and a filled gap twice as far.
    margin = math.ceil(max(RESAMPLING_MARGIN_S * stream.fs, 24 * max(1, down / up)))
    # A multiple of `down` has the same phase in the filter as the record's first sample.
    offset = max(0, low * down // up - margin) // down * down
    piece, shift = stream.read(offset, high * down // up + margin), offset * up // down
    edges = np.column_stack([lows * down // up, -(-highs * down // up)]) - offset
    edges = edges.clip(max=piece.shape[1]).ravel()

    def in_each(reduction: np.ufunc, values: NDArray[Any]) -> NDArray[Any]:
        return reduction.reduceat(np.r_[values, values[-1]], edges)[::2]

    signals = np.empty((len(starts), len(piece), length), dtype=np.float32)
    readable = np.empty(signals.shape[:2], dtype=bool)
    for lead, raw in enumerate(piece):
        filled, in_long_gap = fill_gaps(raw, stream.fs)
        resampled = resample_poly(filled, up, down, padtype="edge")[low - shift : high - shift]
        padded = np.pad(resampled, length, mode="edge")
        signals[:, lead] = sliding_window_view(padded, length)[starts - low + length]
        spans = in_each(np.maximum, filled) - in_each(np.minimum, filled)
        readable[:, lead] = (spans >= FLAT_MV) & ~in_each(np.logical_or, in_long_gap)
    return signals, readable
