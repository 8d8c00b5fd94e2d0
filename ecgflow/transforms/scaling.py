"""Transforms that shift and scale values."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn


def unit_range(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Stretch to 0..1 over `dims`. A constant becomes 0."""
    shifted = values - values.amin(dims, keepdim=True)
    span = shifted.amax(dims, keepdim=True)
    return shifted / torch.where(span > 0, span, 1)


class MinMax(nn.Module):
    """Stretch each lead of each window to 0..1."""

    def forward(self, windows: Tensor) -> Tensor:
        return unit_range(windows, tuple(range(2, windows.ndim)))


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
