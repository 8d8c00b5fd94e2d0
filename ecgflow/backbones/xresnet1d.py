"""The ResNet of He et al. (2019), in the form that Strodthoff et al. (2021) gave it for ECGs."""

from typing import ClassVar, Literal

from torch import Tensor, nn

from ecgflow.backbones.inputs import require_rate, require_signals
from ecgflow.backbones.layers import (
    MeanAndMax,
    activated_convolution,
    normed_convolution,
    require_odd,
)
from ecgflow.errors import require_positive

_BLOCKS = {18: (2, 2, 2, 2), 34: (3, 4, 6, 3), 50: (3, 4, 6, 3), 101: (3, 4, 23, 3)}
_SHORTEST = 64
_HIDDEN = 128


class _Block(nn.Module):
    """With more `outputs` than `width`, a bottleneck."""

    def __init__(self, channels: int, width: int, outputs: int, kernel: int, stride: int) -> None:
        super().__init__()
        if outputs == width:
            first = [activated_convolution(channels, width, kernel, stride)]
            last = normed_convolution(width, outputs, kernel)
        else:
            first = [
                activated_convolution(channels, width, 1),
                activated_convolution(width, width, kernel, stride),
            ]
            last = normed_convolution(width, outputs, 1)
        nn.init.zeros_(last.get_parameter("1.weight"))  # Each block starts as its shortcut.
        self.residual, self.shortcut = nn.Sequential(*first, last), nn.Sequential()
        if stride > 1:  # A strided convolution of one sample would skip half of them.
            self.shortcut.append(nn.AvgPool1d(stride, ceil_mode=True))
        if channels != outputs:
            self.shortcut.append(normed_convolution(channels, outputs, 1))

    def forward(self, signals: Tensor) -> Tensor:
        return (self.residual(signals) + self.shortcut(signals)).relu()


class XResNet1d(nn.Module):
    """A stem of three convolutions, and four stages of one width.

    Args:
        input_shape: Leads and time.
        num_classes: Number of logits.
        depth: From 50 on, the blocks are bottlenecks with four times `width` between them.
        width: Filters inside each block.
        kernel: An odd number of samples.
        dropout: Rate before the last layer. The hidden layer before it gets half of that.
    """

    taps: ClassVar[dict[str, str]] = {"pooled": "pooled"}

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int,
        depth: Literal[18, 34, 50, 101] = 101,
        width: int = 64,
        kernel: int = 5,
        dropout: float = 0.5,
    ) -> None:
        super().__init__()
        require_signals("xresnet1d", input_shape, _SHORTEST)
        require_positive(width=width, kernel=kernel)
        require_rate("xresnet1d", dropout)
        require_odd("xresnet1d", kernel)
        half, outputs = max(1, width // 2), width * (4 if depth >= 50 else 1)
        self.stem = nn.Sequential(
            activated_convolution(input_shape[0], half, kernel, stride=2),
            activated_convolution(half, half, kernel),
            activated_convolution(half, width, kernel),
            nn.MaxPool1d(3, 2, 1),
        )
        self.blocks, channels = nn.Sequential(), width
        for stage, count in enumerate(_BLOCKS[depth]):
            for number in range(count):
                stride = 2 if stage and not number else 1
                self.blocks.append(_Block(channels, width, outputs, kernel, stride))
                channels = outputs
        self.pooled = MeanAndMax()
        self.hidden = nn.Sequential(
            nn.BatchNorm1d(2 * outputs),
            nn.Dropout(dropout / 2),
            nn.Linear(2 * outputs, _HIDDEN),
            nn.ReLU(),
            nn.BatchNorm1d(_HIDDEN),
            nn.Dropout(dropout),
        )
        self.output = nn.Linear(_HIDDEN, num_classes)

    def forward(self, signals: Tensor) -> Tensor:
        return self.output(self.hidden(self.pooled(self.blocks(self.stem(signals)))))
