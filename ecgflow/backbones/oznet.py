"""OzNet (Ozaltin and Yeniay, 2023)."""

import math
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ecgflow.backbones.inputs import require_images, require_rate
from ecgflow.utils.fast_paths import is_plain_tensor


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
# Below these, torch is as fast as the compiled kernels, and needs no compiler.
_FEWEST_PRODUCTS, _FEWEST_PRODUCTS_A_WEIGHT = 2e8, 16 * 16 * 9


class _Convolution(nn.Conv2d):
    """Taps that only ever meet padding are cut off.

    With them, torch's bfloat16 convolution on a CPU gives wrong weight gradients.
    """

    def forward(self, input: Tensor) -> Tensor:
        side, padding = self.kernel_size[0], int(self.padding[0])
        y, x = (max(0, padding - size + 1) for size in input.shape[2:])
        weight = self.weight[..., y : side - y, x : side - x]
        return nn.functional.conv2d(input, weight, self.bias, padding=(padding - y, padding - x))


class _Block(nn.Module):
    def __init__(self, channels: int, size: tuple[int, ...], layout: _Layout, tuned: bool) -> None:
        super().__init__()
        self.tuned = tuned
        self.conv = _Convolution(channels, layout.filters, layout.kernel, padding=layout.padding)
        self.norm = nn.BatchNorm2d(layout.filters)
        height, width = (side + 2 * layout.padding - layout.kernel + 1 for side in size)
        # Small images run out of pixels early; a pool then covers what is left.
        pool = (min(layout.pool, height), min(layout.pool, width))
        self.pool = nn.MaxPool2d(pool, stride=2, ceil_mode=layout.ceil)
        self.output_size = tuple(self.pool(torch.empty(1, height, width)).shape[1:])
        taps = math.prod(min(layout.kernel, 2 * side - 1) for side in size)
        self._products = height * width * taps * channels * layout.filters  # Of one image.
        is_large = height * width * taps >= _FEWEST_PRODUCTS_A_WEIGHT
        self._size = size if is_large and pool == (layout.pool,) * 2 and not layout.ceil else None

    def forward(self, images: Tensor) -> Tensor:
        if not (self.tuned and is_plain_tensor(images)):
            return self.pool(self.norm(self.conv(images)).relu_())
        if self._suits_the_kernels(images):
            from ecgflow.kernels.conv_block import conv_block

            return conv_block(images, self.conv, self.norm, self.pool.kernel_size[0])  # type: ignore[index]
        images = images.contiguous(memory_format=torch.channels_last)
        # ReLU commutes with max-pooling, which leaves it a quarter of the values.
        return self.pool(self.norm(self.conv(images))).relu()

    def _suits_the_kernels(self, images: Tensor) -> bool:
        """By counting, not timing, so that a seed repeats a run.

        The kernels call none of the three layers, so those must be unchanged and have no hooks.
        """
        layers, hooks = (
            (self.conv, self.norm, self.pool),
            ("forward", "forward_pre", "backward", "backward_pre"),
        )
        weights = (
            self.conv.weight,
            self.conv.bias,
            self.norm.weight,
            self.norm.bias,
            self.norm.running_mean,
        )
        return (
            images.shape[2:] == self._size
            and len(images) * self._products >= _FEWEST_PRODUCTS
            and tuple(map(type, layers)) == (_Convolution, nn.BatchNorm2d, nn.MaxPool2d)
            and self.norm.momentum is not None
            and not any(getattr(layer, f"_{kind}_hooks") for layer in layers for kind in hooks)
            and all(
                w is not None and is_plain_tensor(w) and w.dtype == torch.float32 for w in weights
            )
            and (images.dtype == torch.float32 or torch.is_autocast_enabled("cpu"))
        )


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
