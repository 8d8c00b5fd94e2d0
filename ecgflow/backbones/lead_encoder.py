"""A small network that describes each lead's waveform, for the backbones that read context."""

import itertools
from collections.abc import Sequence

from torch import nn

from ecgflow.backbones.layers import activated_convolution
from ecgflow.errors import EcgflowError


def halving_convolutions(widths: Sequence[int]) -> list[nn.Module]:
    """From the first width to the last. Each one halves the time."""
    pairs = itertools.pairwise(widths)
    return [activated_convolution(*pair, 5 if n else 7, stride=2) for n, pair in enumerate(pairs)]


def require_context(backbone: str, name: str, width: int, needed: int) -> None:
    if width != needed:
        raise EcgflowError(f"{backbone} needs data.context [{name}], and no other context.")
