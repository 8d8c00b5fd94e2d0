"""Augmentations that move samples in time. In a segmentation, the targets move with them."""

import math

import torch
from torch import Tensor

from ecgflow.errors import EcgflowError, require_positive
from ecgflow.transforms.augmentation import Augmentation, log_of_factor, uniform
from ecgflow.transforms.shapes import as_signals

_KINDS_OF_GAP = 16  # Beyond as many classes, some share their gaps' factor.


class _Warp(Augmentation):
    def with_targets(self, windows: Tensor, targets: Tensor, unknown: int) -> tuple[Tensor, Tensor]:
        """`targets` are [batch, ..., time]. Beyond the window's ends they become `unknown`."""
        signals = as_signals(windows, self._name)
        chosen, places = self._chosen(signals), self._places(signals, targets)
        rows, nearest = targets.view(len(targets), -1, targets.shape[-1]), places.round().long()
        inside = nearest.clamp(0, rows.shape[2] - 1)
        moved = rows.gather(2, inside.expand_as(rows)).masked_fill(inside != nearest, unknown)
        return (
            torch.where(chosen, values_at(signals, places), signals),
            torch.where(chosen, moved, rows).view_as(targets),
        )

    def _changed(self, signals: Tensor) -> Tensor:
        return values_at(signals, self._places(signals, None))

    def _places(self, signals: Tensor, targets: Tensor | None) -> Tensor:
        """[batch, 1, time]: where each new sample comes from."""
        raise NotImplementedError


class TimeWarp(_Warp):
    """Stretch or squeeze a window about its middle, and move it. Its ends repeat where need be.

    Args:
        fs: The signal's rate in Hz.
        factor: The most that time is stretched or squeezed by.
        shift_s: The furthest that the middle moves.
        p: The share of windows that are changed.
    """

    def __init__(
        self, fs: float, factor: float = 1.2, shift_s: float = 0.03, p: float = 1.0
    ) -> None:
        super().__init__("time-warp", p)
        require_positive(fs=fs, shift_s=shift_s or None)
        self._reach, self._shift = log_of_factor("time-warp", factor), shift_s * fs

    def _places(self, signals: Tensor, targets: Tensor | None) -> Tensor:
        each, length = signals[:, :1, :1], signals.shape[2]
        offsets = torch.arange(length, device=signals.device) - length // 2
        middle = length // 2 + uniform(each, -self._shift, self._shift)
        return middle + offsets * uniform(each, -self._reach, self._reach).exp()


class GapWarp(_Warp):
    """Stretch or squeeze the background between a segmentation's stretches, and leave those alone.

    A faster heart mostly shortens the gaps between its waves. In a window, all gaps that follow
    one class get the same factor. A heat map has no gaps, and stays as it is.

    Args:
        shortest: The least that a gap is multiplied by.
        longest: The most.
        p: The share of windows that are changed.
    """

    def __init__(self, shortest: float = 0.2, longest: float = 1.5, p: float = 0.5) -> None:
        super().__init__("gap-warp", p)
        require_positive(shortest=shortest, longest=longest)
        if shortest > longest:
            raise EcgflowError(f"gap-warp's shortest ({shortest}) is over its longest ({longest}).")
        self._range = math.log(shortest), math.log(longest)

    def _places(self, signals: Tensor, targets: Tensor | None) -> Tensor:
        if targets is None:
            raise EcgflowError("gap-warp needs a segmentation. Remove it from data.pipeline.")
        times = torch.arange(targets.shape[-1], device=targets.device)
        if targets.ndim > 2:
            return times.to(signals).expand(len(signals), 1, -1)
        before = targets.gather(1, (times * (targets > 0)).cummax(1).values).clamp(min=0)
        factors = uniform(signals.new_empty(len(signals), _KINDS_OF_GAP), *self._range).exp()
        # Only what lies between two stretches. Around a lone episode, the background is an ECG.
        passed = (targets > 0).cumsum(1)
        is_gap = (targets == 0) & (passed > 0) & (passed < passed[:, -1:])
        lengths = torch.where(is_gap, factors.gather(1, before % _KINDS_OF_GAP), 1)
        starts = lengths.cumsum(1) - lengths
        # What is left over, or lacking, lies at either end by chance.
        wanted = times + torch.rand_like(starts[:, :1]) * (starts[:, -1:] - times[-1])
        source = (torch.searchsorted(starts, wanted, right=True) - 1).clamp(min=0)
        return (source + (wanted - starts.gather(1, source)) / lengths.gather(1, source))[:, None]


def values_at(signals: Tensor, places: Tensor) -> Tensor:
    places = places.clamp(0, signals.shape[2] - 1).expand_as(signals)
    below, above = (signals.gather(2, at.long()) for at in (places.floor(), places.ceil()))
    return below.lerp(above, places.frac())
