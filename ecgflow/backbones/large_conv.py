"""A convolution that goes through the frequency domain where that is faster."""

import math

import torch
from torch import Tensor, nn
from torch.compiler import is_exporting

# How many times less arithmetic the Fourier form must need before it wins on a CPU. Its small
# matrix products run less efficiently than a direct convolution, which bfloat16 speeds up further.
_BREAK_EVEN_FLOAT32 = 8
_BREAK_EVEN_AUTOCAST = 16


class LargeConv2d(nn.Conv2d):
    """A size-keeping `nn.Conv2d` for large, odd kernels, with the same parameters and result."""

    def __init__(self, channels: int, filters: int, kernel: int, allow_fourier: bool) -> None:
        super().__init__(channels, filters, kernel, padding=kernel // 2)
        self.allow_fourier = allow_fourier

    def forward(self, input: Tensor) -> Tensor:
        # The choice depends on the batch size, which an exported graph leaves open.
        if self.allow_fourier and not is_exporting() and self.fourier_is_faster(input):
            assert self.bias is not None
            with torch.autocast("cpu", enabled=False):
                output = fourier_conv2d(input.to(self.weight.dtype), self.weight)
                return output + self.bias[:, None, None]
        # Taps that only ever meet padding are cut off. With them, torch's bfloat16 convolution on
        # a CPU gives wrong weight gradients.
        middle, (y, x) = self.kernel_size[0] // 2, self._reach(input)
        weight = self.weight[..., middle - y : middle + y + 1, middle - x : middle + x + 1]
        return nn.functional.conv2d(input, weight, self.bias, padding=(y, x))

    def fourier_is_faster(self, images: Tensor) -> bool:
        """Decided by counting, not timing, so that a seed repeats a run. Only CPUs are measured."""
        if images.device.type != "cpu":
            return False
        batch, _, height, width = images.shape
        kernel = self.kernel_size[0]
        direct = batch * height * width * math.prod(2 * reach + 1 for reach in self._reach(images))
        planes = math.prod(3 * _frequency_count(size, kernel) + 1 for size in (height, width))
        autocast = torch.is_autocast_enabled("cpu")
        break_even = _BREAK_EVEN_AUTOCAST if autocast else _BREAK_EVEN_FLOAT32
        return direct > break_even * planes * (batch + kernel)

    def _reach(self, images: Tensor) -> list[int]:
        return [min(self.kernel_size[0] // 2, size - 1) for size in images.shape[2:]]


def fourier_conv2d(images: Tensor, weight: Tensor) -> Tensor:
    """`conv2d(images, weight, padding="same")` for a square, odd kernel.

    The transforms are matrix products. At these sizes that beats `torch.fft`: the data stays real
    and frequency-major, and the weights' spectrum is made one cache-sized row at a time.
    """
    batch, channels, height, width = images.shape
    filters, _, kernel, _ = weight.shape
    image_y, kernel_y, inverse_y = _transform_matrices(height, kernel, images)
    image_x, kernel_x, inverse_x = _transform_matrices(width, kernel, images)

    image_rows = image_y @ images.permute(2, 3, 0, 1).reshape(height, -1)
    kernel_rows = kernel_y @ weight.permute(2, 3, 1, 0).reshape(kernel, -1)
    rows = []
    for image_row, kernel_row in zip(image_rows.unbind(), kernel_rows.unbind(), strict=True):
        spectrum = (image_x @ image_row.view(width, -1)).view(-1, batch, channels)
        response = (kernel_x @ kernel_row.view(kernel, -1)).view(-1, channels, filters)
        rows.append(inverse_x @ torch.bmm(spectrum, response).flatten(1))
    output = (inverse_y @ torch.stack(rows).flatten(1)).view(height, width, batch, filters)
    return output.permute(2, 3, 0, 1).contiguous(memory_format=torch.channels_last)


def _frequency_count(size: int, kernel: int) -> int:
    """Positive frequencies of the shortest odd period in which the kernel wraps only onto zeros."""
    return (size + kernel // 2) // 2


def _transform_matrices(size: int, kernel: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Real matrices S, K and I, such that I @ ((S @ signal) * (K @ taps)) correlates along an axis.

    Besides the mean, each frequency has three rows, because a complex product takes three real
    ones: (a + ib)(c + id) has the parts c(a + b) - b(c + d) and c(a + b) + a(d - c).
    """
    count = _frequency_count(size, kernel)
    period = 2 * count + 1
    angles = torch.arange(1, count + 1, dtype=torch.float64)[:, None] * (-2 * math.pi / period)
    signal_phase = angles * torch.arange(size)
    kernel_phase = angles * (kernel // 2 - torch.arange(kernel))
    a, b, c, d = signal_phase.cos(), signal_phase.sin(), kernel_phase.cos(), kernel_phase.sin()
    signal = torch.cat([torch.ones(1, size), a + b, a, b])
    taps = torch.cat([torch.ones(1, kernel), c, d - c, c + d])
    inverse = torch.cat([torch.ones(1, size), 2 * (a + b), 2 * b, -2 * a]).T / period
    return signal.to(like), taps.to(like), inverse.contiguous().to(like)
