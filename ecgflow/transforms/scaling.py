"""Transforms that shift and scale values."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn import functional

from ecgflow.errors import require_positive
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


class Compress(nn.Module):
    """Take out each lead's baseline, divide by its usual peak, and compress what is far larger.

    Unlike with a z-score, one large artefact does not flatten the rest of its window.

    Args:
        fs: The signal's rate in Hz.
    """

    def __init__(self, fs: float) -> None:
        super().__init__()
        require_positive(fs=fs)
        self._half_second = max(1, round(fs / 2))

    def forward(self, windows: Tensor) -> Tensor:
        signals, half = as_signals(windows, "compress"), self._half_second
        # Shifted first, so that a constant is exactly zero and not rounding noise.
        signals = signals - signals[..., :1]
        sums = functional.pad(signals, (half + 1, half), "replicate").cumsum(2)
        signals = signals - (sums[..., 2 * half + 1 :] - sums[..., : -2 * half - 1]) / (
            2 * half + 1
        )
        padded = functional.pad(signals.abs(), (0, half - 1))
        peaks = functional.max_pool1d(functional.max_pool1d(padded, half, half), 3, 1, 1)
        usual = (peaks + 0.02 * peaks.amax(2, keepdim=True) + 1e-9).log().mean(2, keepdim=True)
        return torch.asinh(3 * signals / usual.exp())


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
