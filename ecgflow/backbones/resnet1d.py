"""A residual network (He et al., 2016) on the signal itself."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from ecgflow.backbones.inputs import require_rate, require_signals
from ecgflow.errors import EcgflowError, require_positive

_STAGES = 4
_SHORTEST = 64  # Leaves the last stage two steps, so that batch norm can train on one window.


def _normed_convolution(channels: int, filters: int, kernel: int, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv1d(channels, filters, kernel, stride, kernel // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm1d(filters))


class _Block(nn.Module):
    def __init__(self, channels: int, filters: int, kernel: int, stride: int) -> None:
        super().__init__()
        self.first = _normed_convolution(channels, filters, kernel, stride)
        self.second = _normed_convolution(filters, filters, kernel)
        self.shortcut: nn.Module = nn.Identity()
        if stride > 1:
            self.shortcut = _normed_convolution(channels, filters, 1, stride)

    def forward(self, signals: Tensor) -> Tensor:
        return (self.second(self.first(signals).relu()) + self.shortcut(signals)).relu()


class ResNet1d(nn.Module):
    """Four stages that each halve the time and double the filters, for any leads and length.

    Args:
        input_shape: Leads and time.
        num_classes: Number of logits.
        width: Filters in the first stage.
        blocks: Residual blocks in each stage.
        kernel: An odd number of samples.
        dropout: Rate before the last layer.
    """

    taps: ClassVar[dict[str, str]] = {"pooled": "pooled"}

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int,
        width: int = 32,
        blocks: int = 2,
        kernel: int = 7,
        dropout: float = 0.3,
    ) -> None:
        super().__init__()
        require_signals("resnet1d", input_shape, _SHORTEST)
        require_positive(width=width, blocks=blocks, kernel=kernel)
        require_rate("resnet1d", dropout)
        if kernel % 2 == 0:
            raise EcgflowError(f"resnet1d's kernel must be odd, but is {kernel}.")
        self.stem = _normed_convolution(input_shape[0], width, kernel, stride=2)
        self.blocks, channels = nn.Sequential(), width
        for stage in range(_STAGES):
            for number in range(blocks):
                filters = width << stage
                self.blocks.append(_Block(channels, filters, kernel, 1 if number else 2))
                channels = filters
        self.pooled = nn.Identity()
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Linear(2 * channels, num_classes)

    def forward(self, signals: Tensor) -> Tensor:
        features = self.blocks(self.stem(signals).relu())
        # The mean sees what every beat has, and the maximum what a single beat has.
        pooled = self.pooled(torch.cat([features.mean(2), features.amax(2)], 1))
        return self.output(self.dropout(pooled))
