"""LabChart's text export has a block for each time that the recording was started."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, warn
from ecgflow.io.source import Source
from ecgflow.io.units import millivolts_per

_UNKNOWN_GAP_S = 1.0
_ROUNDING_S = 1.0  # Of the blocks' start times, which some versions give in whole seconds.


def starts_block(line: str) -> bool:
    return line.startswith("Interval=")


def blocks(pieces: Iterator[list[str]]) -> Iterator[tuple[int, Iterator[list[str]]]]:
    """Each with the number of lines before it."""

    def numbered() -> Iterator[tuple[int, list[str]]]:
        block = read = 0
        for lines in pieces:
            starts = [n for n, line in enumerate(lines) if starts_block(line)]
            for first, end in itertools.pairwise(sorted({0, *starts, len(lines)})):
                block = read + first if first in starts else block
                yield block, lines[first:end]
            read += len(lines)

    for skipped, own in itertools.groupby(numbered(), lambda part: part[0]):
        yield skipped, (lines for _, lines in own)


def joined(parts: list[Source], given_fs: float | None) -> Source:
    """With missing samples for the time between them. Each block may have its own units."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if len({tuple((own.name, own.fs) for own in part.channels) for part in parts}) > 1:
        raise EcgflowError(
            f"The {len(parts)} blocks of {first.path} differ in their channels or their rate. "
            "Export each to a file of its own."
        )
    edges = np.cumsum([0, *(part.channels[0].samples for part in parts)])
    factors = [_factors(part, first) for part in parts]

    def read(numbers: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        return np.hstack(
            [
                part.read(numbers, max(start, low) - low, min(stop, high) - low)
                * own[list(numbers)]
                for part, own, low, high in zip(parts, factors, edges, edges[1:], strict=False)
                if low < stop and start < high
            ]
        )

    fs = first.channels[0].fs or given_fs or 1.0
    channels = [
        own._replace(samples=int(edges[-1]), fs=own.fs or given_fs) for own in first.channels
    ]
    whole = replace(first, channels=channels, read=read)
    gaps = [
        (edges[n + 1] / fs, _gap_s(*pair, fs)) for n, pair in enumerate(itertools.pairwise(parts))
    ]
    return whole.with_gaps([gap for gap in gaps if gap[1] > 0]) if channels[0].fs else whole


def _factors(part: Source, first: Source) -> NDArray[np.float64]:
    """[channel, 1]. A block in a unit that cannot be converted counts as missing."""
    pairs = ((own.unit, due.unit) for own, due in zip(part.channels, first.channels, strict=True))
    scale = [
        1 if a == b else (millivolts_per(a or "") or np.nan) / (millivolts_per(b or "") or np.nan)
        for a, b in pairs
    ]
    return np.array(scale, float)[:, None]


def _gap_s(before: Source, after: Source, fs: float) -> float:
    if isinstance(before.start, datetime) and isinstance(after.start, datetime):
        gap = (after.start - before.start).total_seconds() - before.channels[0].samples / fs
        if gap > -_ROUNDING_S:
            return gap
    warn(
        f"{before.path} does not say how long the recording rested between its blocks. "
        f"{_UNKNOWN_GAP_S:g} s of missing samples stands there."
    )
    return _UNKNOWN_GAP_S
