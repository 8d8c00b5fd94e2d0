"""A U-Net (Ronneberger et al., 2015) that gives logits for each sample of a signal."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional

from ecgflow.backbones.inputs import require_rate, require_signals
from ecgflow.backbones.layers import activated_convolution, require_odd
from ecgflow.errors import require_positive

_MOST_GROWTH = 4  # Deep levels add reach, for which they need no more filters.
_SPREAD = 4  # Features for each sample of a step.


def _two_convolutions(channels: int, filters: int, kernel: int) -> nn.Sequential:
    return nn.Sequential(
        activated_convolution(channels, filters, kernel),
        activated_convolution(filters, filters, kernel),
    )


class UNet1d(nn.Module):
    """Halves the time at each level and doubles it again, for any leads and length.

    Args:
        input_shape: Leads and time.
        num_classes: Number of logits for each sample.
        width: Filters at the full rate. Each level adds as many, up to four times as many.
        levels: How often the time is halved. Each one doubles how far the network sees.
        kernel: An odd number of samples.
        dropout: Rate at the lowest level.
        stride: Take this many samples as one step, which is about as many times as fast.
    """

    new_layers = ("output",)

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int,
        width: int = 8,
        levels: int = 5,
        kernel: int = 7,
        dropout: float = 0.0,
        stride: int = 1,
    ) -> None:
        super().__init__()
        require_positive(width=width, levels=levels, kernel=kernel, stride=stride)
        require_signals("unet1d", input_shape, stride * (2 << levels))
        require_rate("unet1d", dropout)
        require_odd("unet1d", kernel)
        widths = [width * min(level + 1, _MOST_GROWTH) for level in range(levels + 1)]
        self.down = nn.ModuleList(
            _two_convolutions(channels, filters, kernel)
            for channels, filters in itertools.pairwise([input_shape[0] * stride, *widths])
        )
        self.dropout = nn.Dropout(dropout)
        self.up = nn.ModuleList(
            _two_convolutions(below + filters, filters, kernel)
            for below, filters in itertools.pairwise(reversed(widths))
        )
        self._stride = stride
        self.spread = nn.Conv1d(width, _SPREAD * stride, 3, padding=1) if stride > 1 else None
        self.output = nn.Conv1d(_SPREAD if self.spread else width, num_classes, 1)

    def forward(self, signals: Tensor) -> Tensor:
        length, levels = signals.shape[2], list[Tensor]()
        if self.spread:
            steps = functional.pad(signals, (0, -length % self._stride), "replicate")
            signals = steps.unflatten(2, (-1, self._stride)).transpose(2, 3).flatten(1, 2)
        for block in self.down:
            halved = functional.max_pool1d(levels[-1], 2, ceil_mode=True) if levels else signals
            levels.append(block(halved))
        features = self.dropout(levels.pop())
        for block, beside in zip(self.up, reversed(levels), strict=True):
            # Unlike interpolation, this has a deterministic gradient on a GPU.
            doubled = torch.stack([features, features], 3).flatten(2)[..., : beside.shape[2]]
            features = block(torch.cat([doubled, beside], 1))
        if self.spread:
            each = self.spread(features).unflatten(1, (-1, self._stride))
            features = each.transpose(2, 3).flatten(2)[..., :length]
        return self.output(features)
