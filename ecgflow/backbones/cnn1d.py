"""The 1D CNN of Bassiouni et al. (2022)."""

from functools import partial
from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from ecgflow.backbones.inputs import require_signals
from ecgflow.errors import EcgflowError

_BLOCKS = ((32, 32, 3), (32, 32, 2), (16, 16, 1))  # Filters, kernel, stride.
_SHORTEST = 230
_POOLINGS = {
    None: partial(torch.flatten, start_dim=1),
    "mean": partial(torch.mean, dim=2),
    "max": partial(torch.amax, dim=2),
}


class CNN1d(nn.Module):
    """Three convolution blocks and two linear layers, on the signal itself.

    Args:
        input_shape: Leads and time.
        num_classes: Number of logits.
        pooling: Take each filter's mean or maximum over time before the linear layers. By
            default they get every sample, and grow with the window.
    """

    taps: ClassVar[dict[str, str]] = {"fc": "fc", "pool3": "blocks"}

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int,
        pooling: Literal["mean", "max"] | None = None,
    ) -> None:
        super().__init__()
        require_signals("cnn1d", input_shape, _SHORTEST)
        if pooling not in _POOLINGS:
            raise EcgflowError(f"cnn1d's pooling is mean, max or null, not {pooling!r}.")
        channels, samples = input_shape
        self.blocks = nn.Sequential()
        for filters, kernel, stride in _BLOCKS:
            convolution = nn.Conv1d(channels, filters, kernel, stride)
            self.blocks.append(
                nn.Sequential(convolution, nn.ReLU(), nn.BatchNorm1d(filters), nn.MaxPool1d(2, 1))
            )
            channels, samples = filters, (samples - kernel) // stride
        self._pooling = _POOLINGS[pooling]
        self.fc = nn.Linear(channels * (1 if pooling else samples), 100)
        self.output = nn.Linear(100, num_classes)

    def forward(self, signals: Tensor) -> Tensor:
        return self.output(self.fc(self._pooling(self.blocks(signals))))
