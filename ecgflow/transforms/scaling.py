"""Transforms that shift and scale values."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ecgflow.transforms.shapes import as_signals


def unit_range(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Stretch to 0..1 over `dims`. A constant becomes 0."""
    shifted = values - values.amin(dims, keepdim=True)
    span = shifted.amax(dims, keepdim=True)
    return shifted / torch.where(span > 0, span, 1)


class MinMax(nn.Module):
    """Stretch each lead of each window to 0..1."""

    def forward(self, windows: Tensor) -> Tensor:
        return unit_range(windows, tuple(range(2, windows.ndim)))


def _standardised(windows: Tensor) -> tuple[Tensor, Tensor]:
    """Each lead's z-scores, and its standard deviation. A constant gets 0 and 1."""
    dims = tuple(range(2, windows.ndim))
    # Shifted first, so that a constant is exactly zero and not rounding noise.
    shifted = windows - windows.amin(dims, keepdim=True)
    spread, mean = torch.std_mean(shifted, dims, keepdim=True)
    spread = torch.where(spread > 0, spread, 1)
    return (shifted - mean) / spread, spread


class ZScore(nn.Module):
    """Give each lead of each window mean 0 and sample standard deviation 1."""

    def forward(self, windows: Tensor) -> Tensor:
        return _standardised(windows)[0]


class ExtremeValueDensity(nn.Module):
    """Replace each sample by its density, with the window's own mean and deviation."""

    def forward(self, windows: Tensor) -> Tensor:
        z, spread = _standardised(windows)
        z = z.clamp(max=10)  # The density is 0 from here on, and exp would overflow a gradient.
        return torch.exp(z - z.exp()) / spread


class Center(nn.Module):
    """Subtract the mean training input, such as the mean image."""

    mean: Tensor

    def __init__(self, input_shape: tuple[int, ...]) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(input_shape))

    def fit(self, batches: Iterable[Tensor]) -> None:
        total, count = torch.zeros_like(self.mean), 0
        for batch in batches:
            total += batch.sum(0)
            count += len(batch)
        self.mean.copy_(total / count)

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs - self.mean


class Upright(nn.Module):
    """Turn each lead of each window so that its largest deflection from the mean points up."""

    def forward(self, windows: Tensor) -> Tensor:
        signals = as_signals(windows, "upright")
        ends = signals.amax(2, keepdim=True) + signals.amin(2, keepdim=True)
        return torch.where(ends < 2 * signals.mean(2, keepdim=True), -signals, signals)
