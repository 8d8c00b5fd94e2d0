"""OzNet (Ozaltin and Yeniay, 2023)."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ecgflow.backbones.inputs import require_images, require_rate
from ecgflow.backbones.large_conv import LargeConv2d


class _Layout(NamedTuple):
    filters: int
    kernel: int
    padding: int
    pool: int
    ceil: bool = False


# The paper's Table 2 contradicts itself. These paddings give the output shapes that it lists.
_BLOCKS = (
    _Layout(64, 5, 1, 3),
    _Layout(128, 3, 1, 3),
    _Layout(128, 13, 6, 3),
    _Layout(256, 7, 3, 2),
    _Layout(128, 3, 1, 3),
    _Layout(128, 3, 1, 3, ceil=True),
    _Layout(128, 3, 1, 2),
)
_LARGE_KERNEL = 7


class _Block(nn.Module):
    def __init__(self, channels: int, size: tuple[int, ...], layout: _Layout, tuned: bool) -> None:
        super().__init__()
        self.tuned = tuned
        self.conv = (
            LargeConv2d(channels, layout.filters, layout.kernel, allow_fourier=tuned)
            if layout.kernel >= _LARGE_KERNEL
            else nn.Conv2d(channels, layout.filters, layout.kernel, padding=layout.padding)
        )
        self.norm = nn.BatchNorm2d(layout.filters)
        height, width = (side + 2 * layout.padding - layout.kernel + 1 for side in size)
        # Small images run out of pixels early; a pool then covers what is left.
        pool = (min(layout.pool, height), min(layout.pool, width))
        self.pool = nn.MaxPool2d(pool, stride=2, ceil_mode=layout.ceil)
        self.output_size = tuple(self.pool(torch.empty(1, height, width)).shape[1:])

    def forward(self, images: Tensor) -> Tensor:
        if self.tuned and images.device.type == "cpu" and not torch.compiler.is_exporting():
            images = images.contiguous(memory_format=torch.channels_last)
            # ReLU commutes with max-pooling, which leaves it a quarter of the values.
            return self.pool(self.norm(self.conv(images))).relu()
        return self.pool(self.norm(self.conv(images)).relu_())


class OzNet(nn.Module):
    """Seven convolution blocks and two linear layers, for images of 227 x 227 or another size.

    Args:
        input_shape: Channels, height and width.
        num_classes: Number of logits.
        dropout: Rate before the last layer.
        tuned: Use the faster form on a CPU. Results and state dict are those of the plain form.
    """

    taps: ClassVar[dict[str, str]] = {"maxpool7": "blocks", "fc8": "fc8"}

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int,
        dropout: float = 0.5,
        tuned: bool = True,
    ) -> None:
        super().__init__()
        require_images("oznet", input_shape, 3)
        require_rate("oznet", dropout)
        channels, size = input_shape[0], tuple(input_shape[1:])
        self.blocks = nn.Sequential()
        for layout in _BLOCKS:
            block = _Block(channels, size, layout, tuned)
            self.blocks.append(block)
            channels, size = layout.filters, block.output_size
        self.fc8 = nn.Linear(channels * size[0] * size[1], 4096)
        self.dropout = nn.Dropout(dropout)
        self.fc9 = nn.Linear(4096, num_classes)

    def forward(self, images: Tensor) -> Tensor:
        return self.fc9(self.dropout(self.fc8(self.blocks(images).flatten(1))))
