"""Wavelets as banks of frequency responses."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from torch import Tensor

from ecgflow.errors import EcgflowError, unknown_name


class Bank(NamedTuple):
    """Filters for signals of one length."""

    responses: Tensor  # [frequency, FFT length]
    mirrored: int  # Samples reflected onto each end. The rest of the FFT length is zeros.

    def one_period(self, signals: Tensor) -> Tensor:
        """[signals, time] to [signals, FFT length]."""
        if not (count := self.mirrored):
            return torch.nn.functional.pad(signals, (0, self.responses.shape[1] - signals.shape[1]))
        return torch.cat([signals[:, :count].flip(1), signals, signals[:, -count:].flip(1)], 1)


@dataclass(frozen=True)
class AnalyticWavelet:
    """MATLAB's definitions, which the papers used. A unit cosine has magnitude 1."""

    response: Callable[[Tensor], Tensor]
    peak: float
    time_spread: float
    top: float  # Default highest frequency, in cycles per sample.

    def default_range(self, samples: int) -> tuple[float, float]:
        largest_scale = samples / (2 * self.time_spread)
        return self.peak / (2 * math.pi * largest_scale), self.top

    def bank(self, cycles_per_sample: NDArray[np.float64], samples: int) -> Bank:
        mirrored = samples // 2
        length = samples + 2 * mirrored
        scales = torch.from_numpy(self.peak / (2 * math.pi * cycles_per_sample))
        positive = torch.arange(1, length // 2 + 1, dtype=torch.float64) * (2 * math.pi / length)
        responses = torch.zeros(len(scales), length, dtype=torch.float64)
        responses[:, 1 : length // 2 + 1] = self.response(scales[:, None] * positive)
        return Bank(responses, mirrored)


def _amor(w: Tensor) -> Tensor:
    return 2 * torch.exp(-((w - 6) ** 2) / 2)


def _bump(w: Tensor) -> Tensor:
    inside = 1 - ((w - 5) / 0.6) ** 2
    return torch.where(inside > 0, 2 * torch.exp(1 - 1 / inside), 0)


_MORSE_PEAK = (20 / 3) ** (1 / 3)


def _morse(w: Tensor) -> Tensor:
    return 2 * torch.exp(20 * torch.log(w / _MORSE_PEAK) + _MORSE_PEAK**3 - w**3)


_ANALYTIC = {
    "amor": AnalyticWavelet(_amor, peak=6, time_spread=math.sqrt(2), top=0.368),
    "bump": AnalyticWavelet(_bump, peak=5, time_spread=5.85, top=0.455),
    "morse": AnalyticWavelet(_morse, peak=_MORSE_PEAK, time_spread=5.50, top=0.434),
}


class PtwtWavelet:
    """A continuous wavelet of ptwt, with its scaling and its zero padding."""

    # What ptwt.cwt samples a wavelet with. The centre frequency must be found at the same one.
    _PRECISION = 12

    def __init__(self, name: str) -> None:
        import pywt

        families = pywt.wavelist(kind="continuous")
        if not name.startswith(tuple(families)):
            raise unknown_name("wavelet", name, [*_ANALYTIC, *families])
        try:
            with warnings.catch_warnings():
                # Only the bare cmor, shan and fbsp warn; they still work in ptwt.
                warnings.simplefilter("ignore", FutureWarning)
                self._wavelet = pywt.ContinuousWavelet(name)
        except (ValueError, KeyError) as error:
            raise EcgflowError(f"Cannot use the wavelet {name!r}: {error}") from None
        self._centre = float(pywt.central_frequency(self._wavelet, self._PRECISION))

    def default_range(self, samples: int) -> tuple[float, float]:
        # From three cycles a window, up to a scale of 1: ptwt's filters are crude below that.
        return 3 / samples, min(0.4, self._centre)

    def bank(self, cycles_per_sample: NDArray[np.float64], samples: int) -> Bank:
        import ptwt

        # The response to a centred impulse covers every lag that a signal this long can meet.
        impulse = torch.zeros(2 * samples - 1, dtype=torch.float64)
        impulse[samples - 1] = 1
        scales = self._centre / cycles_per_sample
        try:
            taps, _ = ptwt.cwt(impulse, scales, self._wavelet, precision=self._PRECISION)
        except ValueError as error:
            raise EcgflowError(f"ptwt cannot reach the highest frequency: {error}") from None
        length = next_fast_len(2 * samples - 1)
        centred = torch.nn.functional.pad(taps, (0, length - len(impulse))).roll(1 - samples, -1)
        return Bank(torch.fft.fft(centred), mirrored=0)


def find_wavelet(name: str) -> AnalyticWavelet | PtwtWavelet:
    return _ANALYTIC.get(name) or PtwtWavelet(name)
