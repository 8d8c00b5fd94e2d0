"""Outputs for each sample of a long signal, from a network that takes windows.

A network knows least near a window's ends. So a further window lies across each seam, and every
sample's outputs are a mean in which the window that has it nearest its middle counts most.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ecgflow.tasks.per_sample import Piece

Network = Callable[[NDArray[np.float32]], NDArray[np.float32]]  # Both are [window, row, time].


def stitched(windows: Iterable[Piece], network: Network, batch_size: int) -> Iterator[Piece]:
    """`windows` are in order, and leave no gap. The pieces that come out do not overlap."""
    first, total, weight = 0, None, np.zeros(0, np.float32)
    for start, outputs in _outputs(_with_bridges(windows), network, batch_size):
        length = outputs.shape[1]
        taper = np.sin(np.pi * (np.arange(length, dtype=np.float32) + 0.5) / length) ** 2
        outputs = outputs * taper
        if total is not None:
            done = start - first
            yield first, total[:, :done] / weight[:done]
            outputs[:, : length - done] += total[:, done:]
            taper[: length - done] += weight[done:]
        first, total, weight = start, outputs, taper
    if total is not None:
        yield first, total / weight


def _with_bridges(windows: Iterable[Piece]) -> Iterator[Piece]:
    earlier: Piece | None = None
    for start, signal in windows:
        if earlier and (step := start - earlier[0]) > signal.shape[1] // 2:
            both = np.hstack([earlier[1][:, :step], signal])
            yield earlier[0] + step // 2, both[:, step // 2 :][:, : signal.shape[1]]
        yield (earlier := (start, signal))


def _outputs(windows: Iterator[Piece], network: Network, batch_size: int) -> Iterator[Piece]:
    while batch := list(itertools.islice(windows, batch_size)):
        starts, signals = zip(*batch, strict=True)
        yield from zip(starts, network(np.stack(signals)), strict=True)
