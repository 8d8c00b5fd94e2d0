"""From a time-frequency map to the image that a network sees."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ecgflow.errors import EcgflowError, require_positive, unknown_name
from ecgflow.transforms.scaling import unit_range


def _jet(level: Tensor) -> list[Tensor]:
    """MATLAB's jet, without its rounding to a table, so that it has a gradient."""
    return [(1.5 - (4 * level - centre).abs()).clamp(0, 1) for centre in (3, 2, 1)]


_COLORMAPS: dict[str, Callable[[Tensor], list[Tensor]]] = {
    "jet": _jet,
    "gray": lambda level: [level] * 3,
    "magnitude": lambda level: [level],
}


def resized(maps: Tensor, height: int, width: int) -> Tensor:
    return nn.functional.interpolate(maps, (height, width), mode="bilinear", antialias=True)


class Image(nn.Module):
    """[batch, leads, frequency, time] to [batch, leads x colours, size, size], in 0..1.

    Each map is stretched to 0..1, resized and coloured. Its first row stays on top.

    Args:
        size: Height and width in pixels.
        colormap: jet or gray for three channels a lead, magnitude for one.
    """

    def __init__(self, size: int = 227, colormap: str = "jet") -> None:
        super().__init__()
        require_positive(size=size)
        if colormap not in _COLORMAPS:
            raise unknown_name("colormap", colormap, _COLORMAPS)
        self.size, self.colormap = size, colormap

    def forward(self, maps: Tensor) -> Tensor:
        if maps.ndim != 4:
            raise EcgflowError(
                "image takes maps [batch, leads, frequency, time], but got the shape "
                f"{tuple(maps.shape)}. Put `cwt`, `stft` or `hht` before it in data.pipeline."
            )
        return self.coloured(resized(unit_range(maps, (2, 3)), self.size, self.size))

    def coloured(self, level: Tensor) -> Tensor:
        return torch.stack(_COLORMAPS[self.colormap](level), dim=2).flatten(1, 2)
