"""What a recording holds, found in one pass over it."""

from typing import Any

import numpy as np

from ecgflow.io.gaps import is_long, runs_of
from ecgflow.io.stream import Stream

_LISTED_GAPS = 1000


class _Gaps:
    """Of one lead. A gap may run on into the next piece."""

    def __init__(self, fs: float) -> None:
        self._fs, self._open = fs, [0, 0]
        self.missing = self.count = self.long = self.longest = 0
        self.listed: list[list[int]] = []

    def add(self, begin: int, end: int) -> None:
        if begin != self._open[1]:
            self.close()
            self._open[0] = begin
        self._open[1] = end

    def close(self) -> None:
        if length := self._open[1] - self._open[0]:
            self.missing, self.count = self.missing + length, self.count + 1
            self.long += is_long(length, self._fs)
            self.longest = max(self.longest, length)
            self.listed += [self._open.copy()][: _LISTED_GAPS - len(self.listed)]


def describe(stream: Stream) -> dict[str, Any]:
    fs, gaps = stream.fs, [_Gaps(stream.fs) for _ in stream.leads]
    lows, highs = np.full((2, len(stream.leads)), np.nan)
    for first, piece in stream.pieces():
        lows, highs = (
            np.fmin(lows, np.fmin.reduce(piece, 1)),
            np.fmax(highs, np.fmax.reduce(piece, 1)),
        )
        for own, signal in zip(gaps, piece, strict=True):
            for begin, end in (first + runs_of(np.isnan(signal))).tolist():
                own.add(begin, end)
    for own in gaps:
        own.close()
    return {
        "file": str(stream.source.path),
        "fs": fs,
        "leads": stream.leads,
        "samples": stream.samples,
        "duration_s": stream.samples / fs,
        "units": "mV",
        "per_lead": [
            {
                "lead": lead,
                "stored_units": unit,
                "min": None if np.isnan(low) else float(f"{low:.6g}"),
                "max": None if np.isnan(high) else float(f"{high:.6g}"),
                "missing_samples": own.missing,
                "gaps": own.count,
                "long_gaps": own.long,
                "longest_gap_s": own.longest / fs,
            }
            for lead, unit, low, high, own in zip(
                stream.leads, stream.units, lows, highs, gaps, strict=True
            )
        ],
        "gaps": [
            {"lead": lead, "start_s": begin / fs, "end_s": end / fs}
            for lead, own in zip(stream.leads, gaps, strict=True)
            for begin, end in own.listed
        ],
        "other_channels": stream.left_out,
    }
