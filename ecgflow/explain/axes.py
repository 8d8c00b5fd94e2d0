"""Where each value of a backbone's input lies, in hertz and seconds."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

_PROBE_BLOCKS = 8
# Other kinds of resizing stay above this correlation. Cropping a tenth falls far below it.
_SAME_PATTERN = 0.85


class _Orientation(NamedTuple):
    transposed: bool = False
    flipped: tuple[int, ...] = ()

    def undo(self, images: Tensor) -> Tensor:
        return (images.mT if self.transposed else images).flip(self.flipped)


@dataclass(frozen=True)
class Axes:
    """Turns a backbone's input into maps [leads, rows, columns], lowest frequency first.

    Attributes:
        frequencies: Of each row, in Hz. A signal has one row, without a frequency.
        times: Of each column, in seconds from the window's start. Where the pipeline cannot be
            followed, these are NaN too, and a map is the input as it is.
    """

    frequencies: NDArray[np.float64]
    times: NDArray[np.float64]
    _grouping: tuple[int, ...]  # Leads, colours, height and width of the input.
    _source: nn.Sequential  # The steps that make the picture.
    _orientation: _Orientation
    _row_order: list[int]

    @property
    def leads(self) -> int:
        return self._grouping[0]

    @property
    def has_frequencies(self) -> bool:
        return bool(np.isfinite(self.frequencies).all())

    def grouped(self, input: Tensor) -> Tensor:
        return input.reshape(self._grouping)

    def to_map(self, attribution: Tensor) -> Tensor:
        """Pixels that were enlarged from one cell go back to it, so that the sum stays."""
        pixels = self._orientation.undo(self.grouped(attribution).sum(1))
        for cells in (len(self.times), len(self.frequencies)):
            if cells < (side := pixels.shape[-1]):
                pixels = pixels @ _resized(torch.eye(cells)[None], (side, cells))[0].to(pixels)
            pixels = pixels.mT
        return pixels[:, self._row_order]

    @torch.no_grad()
    def picture(self, signal: Tensor) -> Tensor:
        """What the network saw of one window, on the grid of `to_map`."""
        values = self._source(signal[None])[0]
        if not self.has_frequencies:
            return self.grouped(values).mean(1)
        return _resized(values, (len(self.frequencies), len(self.times)))[:, self._row_order]


@torch.no_grad()
def find_axes(steps: nn.Sequential, signal: Tensor, fs: float) -> Axes:
    """`signal` is any one window [leads, samples], on the steps' device."""
    outputs = list(itertools.accumulate(steps, lambda x, step: step(x), initial=signal[None]))
    (leads, samples), shape = signal.shape, tuple(outputs[-1].shape[1:])
    spectral = [n for n, step in enumerate(steps, 1) if hasattr(step, "frequencies")]
    if spectral and len(shape) in (2, 3) and shape[0] % leads == 0:
        last, maps = spectral[-1], outputs[spectral[-1]]
        step: Any = steps[last - 1]
        grouping = (leads, shape[0] // leads, *shape[1:])
        if len(shape) == 2:  # Frequencies as the channels of a signal.
            grouping = (leads, 1, *grouping[1:])
        frequencies = np.asarray(step.frequencies, float)
        # Earlier steps that keep the length, such as filters, are taken to keep the time too.
        whole = outputs[last - 1].shape[-1] == samples
        if (
            whole
            and maps.shape[1:-1] == (leads, len(frequencies))
            and (orientation := _orientation(steps[last:], maps, grouping))
        ):
            height, width = grouping[:1:-1] if orientation.transposed else grouping[2:]
            times = _at_most(np.arange(samples) / fs, maps.shape[-1])
            if callable(getattr(step, "times", None)):
                times = np.asarray(step.times(samples), float)
            rows = _at_most(frequencies, height)
            order = np.argsort(rows).tolist()
            return Axes(
                rows[order], _at_most(times, width), grouping, steps[:last], orientation, order
            )
    if not spectral and shape == (leads, samples):
        times, grouping = np.arange(samples) / fs, (leads, 1, 1, samples)
    else:
        times, grouping = np.full(shape[-1], np.nan), (1, -1, *(1, *shape)[-2:])
    rows = np.full(grouping[2], np.nan)
    return Axes(rows, times, grouping, steps, _Orientation(), list(range(len(rows))))


def _at_most(centres: NDArray[np.float64], count: int) -> NDArray[np.float64]:
    """The centres of `count` pixels that cover these cells, if that is fewer."""
    if count >= len(centres):
        return centres
    positions = (np.arange(count) + 0.5) * len(centres) / count - 0.5
    return np.interp(positions, np.arange(len(centres)), centres)


def _resized(maps: Tensor, size: tuple[int, ...]) -> Tensor:
    return nn.functional.interpolate(maps[None], size, mode="bilinear", antialias=True)[0]


def _orientation(
    later: nn.Sequential, maps: Tensor, grouping: tuple[int, ...]
) -> _Orientation | None:
    """How the later steps turn a map, seen on a test pattern. None if they do more than that.

    Trying them, rather than knowing them by name, also gets a plug-in's steps right.
    """
    leads, *size = maps.shape[1:]
    blocks = (1, leads, *(min(side, _PROBE_BLOCKS) for side in size))
    signs = torch.randint(2, blocks, generator=torch.Generator().manual_seed(0)) * 2.0 - 1
    pattern = nn.functional.interpolate(signs, size)[0].to(maps)
    # Two fixed extremes pin any stretching. Between them, a small pattern keeps colours linear.
    level = torch.full_like(pattern, 1.5)
    level[:, 0, 0], level[:, -1, -1], pattern[:, 0, 0], pattern[:, -1, -1] = 1, 2, 0, 0
    plus, minus = (later((level + step * pattern)[None]).reshape(grouping) for step in (0.1, -0.1))

    def likeness(orientation: _Orientation) -> float:
        found = orientation.undo(plus - minus)
        expected = _resized(pattern, found.shape[2:])[:, None]
        a, b = (x.flatten(2) - x.flatten(2).mean(2, keepdim=True) for x in (found, expected))
        correlations = torch.cosine_similarity(a, b, 2).abs().nan_to_num()
        return round(float(correlations.amax(1).min()), 3)  # Each lead's best colour.

    flips = ((), (-2,), (-1,), (-2, -1))
    best = max(
        (_Orientation(*each) for each in itertools.product((False, True), flips)), key=likeness
    )
    return best if likeness(best) >= _SAME_PATTERN else None
