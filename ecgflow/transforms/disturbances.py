"""Augmentations that disturb an ECG as electrodes, muscles and recorders do."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ecgflow.errors import require_positive
from ecgflow.transforms.augmentation import Augmentation, log_uniform, uniform
from ecgflow.transforms.noise_bank import NoiseBank, checked_range, noise_size

_RAMP_S = 0.25


def usual_span(signals: Tensor, fs: float) -> Tensor:
    """[batch, lead, 1]: the size of the QRS complexes, as far as it shows without finding them."""
    qrs, beat = (min(signals.shape[2], max(2, round(s * fs))) for s in (0.1, 2))
    high, low = (functional.max_pool1d(x, qrs, max(1, qrs // 2)) for x in (signals, -signals))
    steps = min(high.shape[2], max(1, beat // max(1, qrs // 2)))
    return functional.max_pool1d(high + low, steps, steps).median(2, keepdim=True).values


def seconds_of(signals: Tensor, fs: float) -> Tensor:
    return torch.arange(signals.shape[2], device=signals.device) / fs


def somewhere(each: Tensor, seconds: Tensor, length_s: Tensor) -> Tensor:
    """How far each sample lies inside a stretch at a random place, in seconds. Outside, below 0."""
    return length_s / 2 - (seconds - torch.rand_like(each) * seconds[-1]).abs()


class RecordedNoise(Augmentation):
    """Add real noise to each lead, at a given signal-to-noise ratio (SNR).

    Args:
        fs: The signal's rate in Hz.
        snr_db: The SNR, or the lowest and the highest.
        sources: Files of noise without an ECG. The default is em, ma and bw, which name the
            electrode motion, muscle noise and baseline wander of PhysioNet's nstdb.
        until_s: Use only the files' first seconds, and leave the rest for a test.
        bursts: The share of noise that lasts for only a part of its window.
        p: The share of windows that are changed.
    """

    def __init__(
        self,
        fs: float,
        snr_db: float | list[float] = 12.0,
        sources: list[str] | None = None,
        until_s: float | None = None,
        bursts: float = 0.3,
        p: float = 0.5,
    ) -> None:
        super().__init__("recorded-noise", p)
        self.bank, self._fs, self._bursts = NoiseBank(sources, fs, until_s), fs, bursts
        self._snr_db = checked_range("recorded-noise's snr_db", snr_db)

    def _changed(self, signals: Tensor) -> Tensor:
        each, seconds = signals[..., :1], seconds_of(signals, self._fs)
        noise = self.bank.draw(each.numel(), len(seconds)).to(signals).view_as(signals)
        inside = somewhere(each, seconds, uniform(each, 0.1, 1) * seconds[-1])
        share = torch.where(torch.rand_like(each) < self._bursts, inside / _RAMP_S, 1).clamp(0, 1)
        size = noise_size(usual_span(signals, self._fs), uniform(each, *self._snr_db))
        return signals + size * share * noise


class Interference(Augmentation):
    """Add to each lead one of: a hum, a step in the baseline, single spikes, or clipped peaks.

    Args:
        fs: The signal's rate in Hz.
        p: The share of windows that are changed.
    """

    def __init__(self, fs: float, p: float = 0.3) -> None:
        super().__init__("interference", p)
        require_positive(fs=fs)
        self._fs = fs

    def _changed(self, signals: Tensor) -> Tensor:
        each, seconds = signals[..., :1], seconds_of(signals, self._fs)
        span, sign = usual_span(signals, self._fs), torch.randn_like(each).sign()
        # The mains' harmonics can fold to any frequency.
        hum = torch.sin(math.tau * uniform(each, 0.12, 0.5) * self._fs * seconds)
        since = seconds - torch.rand_like(each) * seconds[-1]
        step = (since > 0) * torch.exp(-since.clamp(min=0) / log_uniform(each, 0.15, 5))
        spikes = torch.rand_like(signals) < log_uniform(each, 0.2, 2) / self._fs
        middle, limit = signals.median(2, keepdim=True).values, span * uniform(each, 0.3, 0.8)
        options = [
            signals + span * log_uniform(each, 0.02, 0.5) * hum,
            signals + span * log_uniform(each, 0.3, 8) * sign * step,
            signals + span * log_uniform(each, 0.2, 2) * spikes * torch.randn_like(signals),
            signals.clamp(middle - limit, middle + limit),
        ]
        return one_of(options)


def one_of(options: list[Tensor]) -> Tensor:
    """For each lead of each window."""
    stacked = torch.stack(options)
    choice = torch.randint(len(options), (1, *stacked.shape[1:3], 1), device=stacked.device)
    return stacked.gather(0, choice.expand_as(stacked[:1]))[0]
