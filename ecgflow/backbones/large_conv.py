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
        planes = (_period(height, kernel) // 2 + 1) * 3 * _period(width, kernel)
        autocast = torch.is_autocast_enabled("cpu")
        break_even = _BREAK_EVEN_AUTOCAST if autocast else _BREAK_EVEN_FLOAT32
        return direct > break_even * planes * (batch + kernel)

    def _reach(self, images: Tensor) -> list[int]:
        return [min(self.kernel_size[0] // 2, size - 1) for size in images.shape[2:]]


def fourier_conv2d(images: Tensor, weight: Tensor) -> Tensor:
    """`conv2d(images, weight, padding="same")` for a square, odd kernel.

    The transforms are matrix products. At these sizes that beats `torch.fft`: the data stays real
    and channels-last, and the weights' spectrum is made one cache-sized row at a time.
    """
    batch, channels, height, width = images.shape
    filters, _, kernel, _ = weight.shape
    image_y, kernel_y, inverse_y = (each.to(images) for each in _down_columns(height, kernel))
    image_x, kernel_x, inverse_x = (each.to(images) for each in _along_rows(width, kernel))

    image_rows = _each(image_y, images.permute(0, 2, 3, 1).reshape(batch, height, -1))
    kernel_rows = _each(kernel_y, weight.permute(1, 2, 3, 0).reshape(channels, kernel, -1))
    rows = []
    for image_row, kernel_row in zip(
        image_rows.view(batch, -1, 2 * width, channels).unbind(1),
        kernel_rows.view(channels, -1, 2 * kernel, filters).unbind(1),
        strict=True,
    ):
        spectrum, response = _each(image_x, image_row), _each(kernel_x, kernel_row)
        products = torch.bmm(spectrum.transpose(0, 1), response.transpose(0, 1))
        rows.append(_each(inverse_x, products.transpose(0, 1)))
    output = _each(inverse_y, torch.stack(rows, 1).view(batch, -1, width * filters))
    return output.view(batch, height, width, filters).permute(0, 3, 1, 2)


def _each(matrix: Tensor, stack: Tensor) -> Tensor:
    """`matrix @ stack`. torch would make that one wide product, which overflows the cache."""
    return torch.bmm(matrix.expand(len(stack), -1, -1), stack)


def _period(size: int, kernel: int) -> int:
    """The shortest in which the kernel wraps only onto zeros."""
    return size + kernel // 2


def _waves(size: int, kernel: int, count: int) -> tuple[Tensor, Tensor]:
    """Complex [frequency, position] for signals, and for taps, such that products correlate."""
    angles = torch.arange(count).double()[:, None] * (-2j * math.pi / _period(size, kernel))
    return (angles * torch.arange(size)).exp(), (
        angles * (kernel // 2 - torch.arange(kernel))
    ).exp()


def _down_columns(size: int, kernel: int) -> tuple[Tensor, Tensor, Tensor]:
    """The transforms of real signals and taps, to real and imaginary parts in turn, and back."""
    period = _period(size, kernel)
    count = period // 2 + 1
    signal, taps = (
        torch.stack([each.real, each.imag], 1).flatten(0, 1) for each in _waves(size, kernel, count)
    )
    # A frequency also stands for its negative, unless it is its own.
    copies = torch.where(2 * torch.arange(count) % period == 0, 1, 2).repeat_interleave(2)
    return signal, taps, signal.T * copies / period


def _along_rows(size: int, kernel: int) -> tuple[Tensor, Tensor, Tensor]:
    """Real S, K and I, such that I @ ((S @ signal) * (K @ taps)) correlates complex values.

    Each frequency has three rows, because a complex product takes three real ones:
    (a + ib)(c + id) has the parts c(a + b) - b(c + d) and c(a + b) + a(d - c).
    """
    period = _period(size, kernel)
    signal, taps = (torch.cat([each, 1j * each], 1) for each in _waves(size, kernel, period))
    a, b, c, d = signal.real, signal.imag, taps.real, taps.imag
    inverse = torch.cat([a + b, b, -a]).T / period
    return torch.cat([a + b, a, b]), torch.cat([c, d - c, c + d]), inverse
