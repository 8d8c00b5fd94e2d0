"""From a time-frequency map to the image that a network sees."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ecgflow.errors import EcgflowError, require_positive, unknown_name
from ecgflow.transforms.scaling import unit_range
from ecgflow.utils.fast_paths import allows_fast_path, windows_per_chunk

_JET_PEAKS = (3, 2, 1)  # Of red, green and blue, in quarters of the range.


def _jet(level: Tensor) -> list[Tensor]:
    """MATLAB's jet, without its rounding to a table, so that it has a gradient."""
    return [(1.5 - (4 * level - centre).abs()).clamp(0, 1) for centre in _JET_PEAKS]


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
        if allows_fast_path(maps) and maps.numel():
            return self._tuned(maps.flatten(0, 1)).view(len(maps), -1, self.size, self.size)
        return self.coloured(resized(unit_range(maps, (2, 3)), self.size, self.size))

    def coloured(self, level: Tensor) -> Tensor:
        return torch.stack(_COLORMAPS[self.colormap](level), dim=2).flatten(1, 2)

    def _tuned(self, maps: Tensor) -> Tensor:
        """The same for [maps, frequency, time]: a few at a time, and colouring in place."""
        channels = 1 if self.colormap == "magnitude" else 3
        images = maps.new_empty(len(maps), channels, self.size, self.size)
        peaks, top = maps.new_tensor(_JET_PEAKS).view(3, 1, 1) / 4, maps.new_tensor(1.5)
        chunk = windows_per_chunk(max(maps[0].numel(), self.size**2), cached=1 << 20)
        for some, out in zip(maps[:, None].split(chunk), images.split(chunk), strict=True):
            low = some.amin((2, 3), keepdim=True)
            span = some.amax((2, 3), keepdim=True) - low
            # The range is set between the two axes' resizing, where there are fewest values.
            if (low.abs() > 2 * span).any():  # But that would round the detail off a large offset.
                some, low = some - low, torch.zeros_like(low)
            narrow = resized(some, some.shape[2], self.size) - low
            level = _with_rows(narrow.div_(span.where(span > 0, 1)), self.size)
            if self.colormap == "jet":
                distances = torch.sub(level, peaks, out=out).abs_()
                torch.sub(top, distances, alpha=4, out=out).clamp_(0, 1)
            else:
                torch.clamp(level.expand_as(out), 0, 1, out=out)
        return images


def _with_rows(maps: Tensor, height: int) -> Tensor:
    """Stretching needs no smoothing, and with the columns as channels torch vectorises it."""
    if height <= maps.shape[2]:
        return resized(maps, height, maps.shape[3])
    columns = maps[:, 0, :, None].permute(0, 3, 1, 2)
    return nn.functional.interpolate(columns, (height, 1), mode="bilinear").transpose(1, 3)
