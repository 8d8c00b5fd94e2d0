"""Random changes to training windows. Outside training, each passes its input on unchanged."""

import math

import torch
from torch import Tensor, nn

from ecgflow.errors import EcgflowError, require_positive
from ecgflow.transforms.shapes import as_signals

_SLOWEST_WANDER_HZ = 0.05


class Augmentation(nn.Module):
    def __init__(self, name: str, p: float) -> None:
        super().__init__()
        if not 0 <= p <= 1:
            raise EcgflowError(f"{name}'s p is a probability from 0 to 1, but is {p}.")
        self._name, self._p = name, p

    def forward(self, windows: Tensor) -> Tensor:
        signals = as_signals(windows, self._name)
        if not self.training:
            return signals
        return torch.where(self._chosen(signals), self._changed(signals), signals)

    def _chosen(self, signals: Tensor) -> Tensor:
        return torch.rand_like(signals[:, :1, :1]) < self._p

    def _changed(self, signals: Tensor) -> Tensor:
        raise NotImplementedError


def uniform(like: Tensor, low: float, high: float) -> Tensor:
    return low + (high - low) * torch.rand_like(like)


def log_uniform(like: Tensor, low: float, high: float) -> Tensor:
    return uniform(like, math.log(low), math.log(high)).exp()


def log_of_factor(name: str, factor: float) -> float:
    if not 1 <= factor < math.inf:
        raise EcgflowError(f"{name}'s factor must be 1 or more, but is {factor}.")
    return math.log(factor)


class Wander(Augmentation):
    """Add a slow sine to each lead, as breathing and movement do.

    Args:
        fs: The signal's rate in Hz.
        amplitude: The largest, in the signal's units.
        high_hz: The fastest.
        p: The share of windows that are changed.
    """

    def __init__(
        self, fs: float, amplitude: float = 0.3, high_hz: float = 0.7, p: float = 1.0
    ) -> None:
        super().__init__("wander", p)
        require_positive(fs=fs, amplitude=amplitude, high_hz=high_hz)
        self._fs, self._amplitude = fs, amplitude
        self._band = min(_SLOWEST_WANDER_HZ, high_hz), high_hz

    def _changed(self, signals: Tensor) -> Tensor:
        each = signals[..., :1]
        seconds = torch.arange(signals.shape[2], device=signals.device) / self._fs
        turns = uniform(each, *self._band) * seconds + torch.rand_like(each)
        return signals + uniform(each, 0, self._amplitude) * torch.sin(math.tau * turns)


class Noise(Augmentation):
    """Add white Gaussian noise to each lead.

    Args:
        std: The largest standard deviation, in the signal's units.
        p: The share of windows that are changed.
    """

    def __init__(self, std: float = 0.05, p: float = 1.0) -> None:
        super().__init__("noise", p)
        require_positive(std=std)
        self._std = std

    def _changed(self, signals: Tensor) -> Tensor:
        return signals + uniform(signals[..., :1], 0, self._std) * torch.randn_like(signals)


class Gain(Augmentation):
    """Make each lead larger or smaller.

    Args:
        factor: The most that a lead is multiplied or divided by.
        p: The share of windows that are changed.
    """

    def __init__(self, factor: float = 2.0, p: float = 1.0) -> None:
        super().__init__("gain", p)
        self._reach = log_of_factor("gain", factor)

    def _changed(self, signals: Tensor) -> Tensor:
        return signals * uniform(signals[..., :1], -self._reach, self._reach).exp()


class Polarity(Augmentation):
    """Turn a window upside down, with all of its leads.

    Args:
        p: The share of windows that are changed.
    """

    def __init__(self, p: float = 0.5) -> None:
        super().__init__("polarity", p)

    def _changed(self, signals: Tensor) -> Tensor:
        return -signals
