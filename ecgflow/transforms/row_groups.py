"""Two ways from a signal's spectrum to the squared magnitudes of some neighbouring CWT rows."""

import math

import torch
from torch import Tensor

# The share of a filter's norm that may be left out, in time or in frequency.
TOLERANCE = 5e-7


class FourierRows:
    """An FFT of a stretch of the signal's endless repetition, in whose middle the signal lies."""

    def __init__(self, responses: Tensor, start: int, samples: int) -> None:
        length = responses.shape[1]
        self._margin = (length - samples) // 2
        self._stretch = slice(start - self._margin, start - self._margin + length)
        self._responses = _single(responses / length)

    def fft(self, repeated: Tensor) -> Tensor:
        return torch.fft.fft(repeated[:, self._stretch])

    def power(self, spectra: Tensor, out: Tensor) -> Tensor:
        filtered = torch.fft.ifft(spectra[:, None] * self._responses, norm="forward")
        squares = torch.view_as_real(filtered).square_().narrow(2, self._margin, out.shape[2])
        return torch.add(*squares.unbind(3), out=out)


class BandRows:
    """Filters that pass only the lowest bins, as two matrix products.

    Shifted to around 0 Hz, which changes no magnitude, their output is so smooth that each block
    of it is a sum of a few fixed curves. One product gives the curves' weights, and one the sum.
    """

    def __init__(self, responses: Tensor, samples: int, period: int) -> None:
        self.period, bins, parts = period, responses.shape[1], _parts(samples, period)
        _, block = best_block(bins, samples, period)
        shifted = (torch.arange(bins).double() - bins / 2)[:, None] * (2j * math.pi / period)
        waves = responses.abs().amax(0)[:, None] * (shifted * torch.arange(block)).exp()
        _, strengths, curves = torch.linalg.svd(torch.cat([waves.real, waves.imag]), False)
        curves = curves[: max(1, int((strengths > TOLERANCE * strengths.norm()).sum()))]

        times = torch.arange(math.ceil(samples / block) * block).view(-1, block) + 0.5
        weights = ((shifted[..., None] * times).exp() @ curves.T.cdouble()).flatten(1) / period
        weights = torch.stack([weights, 1j * weights][:parts], 1).flatten(0, 1)
        self._responses = _single(responses.repeat_interleave(parts, 1))
        self._to_weights = _single(torch.cat([weights.real, weights.imag], 1))
        self._curves = _single(curves)

    def power(self, spectra: Tensor, out: Tensor) -> Tensor:
        """`spectra` come from `spectrum_matrix`."""
        filtered = spectra[:, None, : self._responses.shape[1]] * self._responses
        blocks = (filtered @ self._to_weights).view(-1, len(self._curves)) @ self._curves
        real, imaginary = blocks.view(*out.shape[:2], 2, -1)[..., : out.shape[2]].unbind(2)
        return torch.mul(real, real, out=out).addcmul_(imaginary, imaginary)


def spectrum_matrix(samples: int, period: int, bins: int) -> Tensor:
    """[time, bins x parts]: from a signal to the lowest bins of its mirrored period."""
    times = torch.arange(period) - samples // 2
    phases = (times.double() + 0.5)[:, None] * torch.arange(bins) * (-2 * math.pi / period)
    waves = torch.stack([phases.cos(), phases.sin()][: _parts(samples, period)], 2).flatten(1)
    sources = times.maximum(-1 - times).minimum(2 * samples - 1 - times)
    return _single(waves.new_zeros(samples, waves.shape[1]).index_add_(0, sources, waves))


def best_block(bins: int, samples: int, period: int) -> tuple[float, int]:
    """The multiplications for each output of `BandRows`, and the length of its blocks."""

    def cost(block: int) -> float:
        curves = bins * block / period + 6  # The time-bandwidth product, and some for the edges.
        per_block = curves * (block + _parts(samples, period) * bins)
        return per_block * math.ceil(samples / block) / samples

    counts = range(math.ceil(samples / 256), math.ceil(samples / 32) + 1)
    blocks = {16 * math.ceil(samples / count / 16) for count in counts}
    return min((cost(block), block) for block in blocks)


def _parts(samples: int, period: int) -> int:
    """A period that holds each sample twice is symmetric, so its spectrum has a real part only."""
    return 1 if period == 2 * samples else 2


def _single(values: Tensor) -> Tensor:
    """In single precision, without the tails that would become slow denormal numbers."""
    values = torch.where(values.abs() > 1e-12 * values.abs().sum(-1, keepdim=True), values, 0)
    return values.to(torch.complex64 if values.is_complex() else torch.float32).contiguous()
