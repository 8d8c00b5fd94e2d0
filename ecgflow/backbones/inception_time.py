"""One network of the InceptionTime ensemble (Ismail Fawaz et al., 2020)."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from ecgflow.backbones.inputs import require_rate, require_signals
from ecgflow.backbones.layers import normed_convolution, require_odd
from ecgflow.errors import require_positive

_MODULES_IN_A_BLOCK, _BRANCHES = 3, 4


class _Inception(nn.Module):
    """Three lengths of filter behind one bottleneck, beside a pooled branch."""

    def __init__(self, channels: int, filters: int, kernel: int) -> None:
        super().__init__()
        narrow = filters if channels > 1 else 1  # One lead cannot be narrowed.
        self.bottleneck = nn.Conv1d(channels, narrow, 1, bias=False) if channels > 1 else None
        lengths = ((kernel >> halvings) | 1 for halvings in range(_BRANCHES - 1))
        self.filters = nn.ModuleList(
            nn.Conv1d(narrow, filters, length, padding=length // 2, bias=False)
            for length in lengths
        )
        self.pooled = nn.Sequential(
            nn.MaxPool1d(3, 1, 1), nn.Conv1d(channels, filters, 1, bias=False)
        )
        self.norm = nn.BatchNorm1d(_BRANCHES * filters)

    def forward(self, signals: Tensor) -> Tensor:
        narrow = self.bottleneck(signals) if self.bottleneck else signals
        branches = [*(each(narrow) for each in self.filters), self.pooled(signals)]
        return self.norm(torch.cat(branches, 1)).relu()


class _Block(nn.Module):
    def __init__(self, channels: int, filters: int, kernel: int) -> None:
        super().__init__()
        widths = [channels, *[_BRANCHES * filters] * (_MODULES_IN_A_BLOCK - 1)]
        self.residual = nn.Sequential(*(_Inception(each, filters, kernel) for each in widths))
        self.shortcut = normed_convolution(channels, _BRANCHES * filters, 1)

    def forward(self, signals: Tensor) -> Tensor:
        return (self.residual(signals) + self.shortcut(signals)).relu()


class InceptionTime(nn.Module):
    """Residual blocks of three inception modules, which never shorten the signal.

    Args:
        input_shape: Leads and time.
        num_classes: Number of logits.
        filters: Of each of a module's four branches.
        blocks: Residual blocks.
        kernel: The longest filter's odd number of samples. The others have a half and a quarter.
        dropout: Rate before the last layer.
    """

    taps: ClassVar[dict[str, str]] = {"pooled": "pooled"}

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int,
        filters: int = 32,
        blocks: int = 2,
        kernel: int = 39,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        require_signals("inceptiontime", input_shape, 2)
        require_positive(filters=filters, blocks=blocks, kernel=kernel)
        require_rate("inceptiontime", dropout)
        require_odd("inceptiontime", kernel)
        widths = [input_shape[0], *[_BRANCHES * filters] * (blocks - 1)]
        self.blocks = nn.Sequential(*(_Block(each, filters, kernel) for each in widths))
        self.pooled = nn.Identity()
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Linear(_BRANCHES * filters, num_classes)

    def forward(self, signals: Tensor) -> Tensor:
        return self.output(self.dropout(self.pooled(self.blocks(signals).mean(2))))
