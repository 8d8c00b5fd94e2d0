"""Stand-ins for the transforms that ONNX cannot take as they are, for inputs of one shape.

ONNX has no complex numbers, so here they are pairs in a last axis. The Fourier transform is ONNX's
own operator, which means that these modules can be exported but not run.
"""

import numpy as np
import pywt
import torch
from torch import Tensor, nn

from ecgflow.transforms.cwt import CWT
from ecgflow.transforms.filters import BandStop, LowPass, RemoveBaseline, ZeroPhaseFilter
from ecgflow.transforms.image import Image, resized
from ecgflow.transforms.scaling import unit_range
from ecgflow.transforms.stft import STFT


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _dft(values: Tensor, inverse: bool = False) -> Tensor:
    """[..., length, 1 for real values or 2] to [..., length, 2]."""
    length = values.shape[-2]
    # At other lengths, onnxruntime's float32 transform is right to only four digits.
    dtype = torch.float32 if length == _power_of_two(length) else torch.float64
    rows = values.flatten(0, -3).to(dtype)
    transformed = torch.onnx.ops.symbolic(
        "DFT", [rows], {"axis": 1, "inverse": int(inverse)}, dtype=dtype, shape=(*rows.shape[:2], 2)
    )
    return transformed.float().reshape(*values.shape[:-1], 2)


def _spectra(signals: Tensor, length: int) -> Tensor:
    return _dft(nn.functional.pad(signals, (0, length - signals.shape[-1]))[..., None])


def _magnitudes(pairs: Tensor) -> Tensor:
    return (pairs[..., 0].square() + pairs[..., 1].square()).sqrt()


class _Convolution(nn.Module):
    """Circular: [..., time] to [..., filter, the length of `kernels`, 2]."""

    real: Tensor
    imaginary: Tensor

    def __init__(self, kernels: Tensor) -> None:
        super().__init__()
        responses = torch.fft.fft(kernels)
        self.register_buffer("real", responses.real.float().contiguous())
        self.register_buffer("imaginary", responses.imag.float().contiguous())

    def forward(self, signals: Tensor) -> Tensor:
        spectra = _spectra(signals, self.real.shape[1])[..., None, :, :]
        a, b, c, d = spectra[..., 0], spectra[..., 1], self.real, self.imaginary
        return _dft(torch.stack([a * c - b * d, a * d + b * c], -1), inverse=True)


class _RealCWT(nn.Module):
    """The same filters, laid out again on a period that is a power of two."""

    def __init__(self, cwt: CWT, example: Tensor) -> None:
        super().__init__()
        responses, self._mirrored = cwt.bank(example.double())
        samples, period = example.shape[-1], responses.shape[1]
        reach = samples + self._mirrored - 1  # The longest lag from an input to a kept output.
        length = period if period == _power_of_two(period) else _power_of_two(2 * reach + 1)
        lags = torch.arange(-reach, reach + 1)
        kernels = responses.new_zeros(len(responses), length)
        kernels[:, lags % length] = torch.fft.ifft(responses)[:, lags % period]
        self.convolution = _Convolution(kernels)

    def forward(self, signals: Tensor) -> Tensor:
        samples, mirrored = signals.shape[-1], self._mirrored
        if mirrored:
            before, after = signals[..., :mirrored], signals[..., -mirrored:]
            signals = torch.cat([before.flip(-1), signals, after.flip(-1)], -1)
        return _magnitudes(self.convolution(signals)[..., mirrored : mirrored + samples, :])


class _RealFilter(nn.Module):
    def __init__(self, original: ZeroPhaseFilter, example: Tensor) -> None:
        super().__init__()
        self.original = original
        self._samples = samples = example.shape[-1] + 2 * original.edge
        kernel = torch.zeros(1, _power_of_two(2 * samples - 1), dtype=torch.float64)
        kernel[0, :samples] = torch.from_numpy(original.impulse_response(samples))
        self.convolution = _Convolution(kernel)

    def forward(self, signals: Tensor) -> Tensor:
        return self.original.both_ways(signals, self._convolved)

    def _convolved(self, signals: Tensor) -> Tensor:
        return self.convolution(signals)[..., 0, : self._samples, 0]


class _RealSTFT(nn.Module):
    taper: Tensor

    def __init__(self, stft: STFT, example: Tensor) -> None:
        super().__init__()
        self.stft = stft
        taper, self._hop, self._fft_length = stft.segmentation(example)
        self.register_buffer("taper", taper.clone())

    def forward(self, signals: Tensor) -> Tensor:
        segments = signals.unfold(-1, len(self.taper), self._hop) * self.taper
        spectra = _spectra(segments, self._fft_length)[..., : self._fft_length // 2 + 1, :]
        return self.stft.scaled(_magnitudes(spectra).transpose(2, 3).flip(2))


class _OpenBaseline(nn.Module):
    """The same decomposition with any batch size. ptwt's would fix it at the example's."""

    analysis: Tensor
    synthesis: Tensor

    def __init__(self, baseline: RemoveBaseline, example: Tensor) -> None:
        super().__init__()
        self._level = baseline.level
        filters = torch.tensor(pywt.Wavelet(baseline.wavelet).filter_bank)[:, None]
        self.register_buffer("analysis", filters[:2].flip(-1))  # Low-pass, then high-pass.
        self.register_buffer("synthesis", filters[2:].clone())

    def forward(self, signals: Tensor) -> Tensor:
        return self._without_baseline(signals.flatten(0, 1)[:, None], self._level).view_as(signals)

    def _without_baseline(self, rows: Tensor, level: int) -> Tensor:
        if not level:
            return torch.zeros_like(rows)
        samples, edge = rows.shape[-1], self.analysis.shape[-1] - 2
        mirrored = np.pad(np.arange(samples), (edge, edge + samples % 2), mode="symmetric")
        extended = rows.index_select(2, torch.from_numpy(mirrored))
        low, high = nn.functional.conv1d(extended, self.analysis, stride=2).split(1, dim=1)
        bands = torch.cat([self._without_baseline(low, level - 1), high], 1)
        restored = nn.functional.conv_transpose1d(bands, self.synthesis, stride=2)
        return restored[..., edge : edge + samples]


class _MatrixImage(nn.Module):
    """ONNX's Resize does not smooth as torch does, so each axis is resized by a matrix."""

    rows: Tensor
    columns: Tensor

    def __init__(self, image: Image, example: Tensor) -> None:
        super().__init__()
        self.image = image
        self.register_buffer("rows", _resizing(example.shape[2], image.size))
        self.register_buffer("columns", _resizing(example.shape[3], image.size).T.contiguous())

    def forward(self, maps: Tensor) -> Tensor:
        return self.image.coloured(self.rows @ (unit_range(maps, (2, 3)) @ self.columns))


@torch.enable_grad()
def _resizing(old: int, new: int) -> Tensor:
    """[new, old], as a gradient: resizing an identity matrix would take old x old values."""
    lines = torch.zeros(new, 1, 1, old, requires_grad=True)
    (weights,) = torch.autograd.grad(resized(lines, 1, new).view(new, new).trace(), lines)
    return weights.view(new, old)


_FORMS: dict[type, type[nn.Module]] = {
    CWT: _RealCWT,
    STFT: _RealSTFT,
    BandStop: _RealFilter,
    LowPass: _RealFilter,
    RemoveBaseline: _OpenBaseline,
    Image: _MatrixImage,
}


def real_form(step: nn.Module, example: Tensor) -> nn.Module:
    """By exact type, because a plug-in's subclass may compute something else."""
    form = _FORMS.get(type(step))
    return form(step, example) if form else step
