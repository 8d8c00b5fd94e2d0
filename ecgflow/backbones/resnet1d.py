"""A residual network (He et al., 2016) on the signal itself."""

from typing import ClassVar

from torch import Tensor, nn

from ecgflow.backbones.inputs import require_rate, require_signals
from ecgflow.backbones.layers import MeanAndMax, normed_convolution, require_odd
from ecgflow.errors import require_positive

_STAGES = 4
_SHORTEST = 64  # Leaves the last stage two steps, so that batch norm can train on one window.


class _Block(nn.Module):
    def __init__(self, channels: int, filters: int, kernel: int, stride: int) -> None:
        super().__init__()
        self.first = normed_convolution(channels, filters, kernel, stride)
        self.second = normed_convolution(filters, filters, kernel)
        self.shortcut: nn.Module = nn.Identity()
        if stride > 1:
            self.shortcut = normed_convolution(channels, filters, 1, stride)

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
        require_odd("resnet1d", kernel)
        self.stem = normed_convolution(input_shape[0], width, kernel, stride=2)
        self.blocks, channels = nn.Sequential(), width
        for stage in range(_STAGES):
            for number in range(blocks):
                filters = width << stage
                self.blocks.append(_Block(channels, filters, kernel, 1 if number else 2))
                channels = filters
        self.pooled = MeanAndMax()
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Linear(2 * channels, num_classes)

    def forward(self, signals: Tensor) -> Tensor:
        features = self.blocks(self.stem(signals).relu())
        return self.output(self.dropout(self.pooled(features)))
