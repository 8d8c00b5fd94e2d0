"""Simulated signals that are no ECG. Each has the shape of `like`, and a size of about 1."""

import math

import torch
from torch import Tensor

from ecgflow.transforms.augmentation import log_uniform, uniform
from ecgflow.transforms.disturbances import seconds_of


def coloured(like: Tensor, fs: float) -> Tensor:
    """From white to brown, and at times with one strong band, as an EEG has."""
    each, length = like[..., :1], like.shape[2]
    hz = torch.fft.rfftfreq(length, 1 / fs, device=like.device).clamp(min=0.3)
    band = torch.exp(-0.5 * ((hz / log_uniform(each, 5, 50)).log() / 0.3) ** 2)
    gain = hz ** uniform(each, -1.3, 0.4).clamp(max=0)
    gain = gain * (1 + band * uniform(each, -20, 10).clamp(min=0))
    return _unit(torch.fft.irfft(torch.fft.rfft(torch.randn_like(like)) * gain, length))


def bursts(like: Tensor, fs: float) -> Tensor:
    """Of a muscle at work."""
    return _unit(coloured(like, fs) * torch.exp(_slow(like, fs, 1.0)))


def hum(like: Tensor, fs: float) -> Tensor:
    """Not below 5.5 Hz, where a fast ventricular rhythm is all but a sine."""
    each = like[..., :1]
    turns = log_uniform(each, 5.5, max(6, fs / 2)) * seconds_of(like, fs) + torch.rand_like(each)
    overtone = uniform(each, -0.4, 0.4).clamp(min=0) * torch.sin(3 * math.tau * turns)
    return _unit(torch.sin(math.tau * turns) + overtone)


def breathing(like: Tensor, fs: float) -> Tensor:
    each = like[..., :1]
    angle = math.tau * _turns(like, fs, log_uniform(each, 0.12, 1))
    second = uniform(each, 0, 0.5) * torch.sin(2 * angle + uniform(each, 0, math.tau))
    return _unit(torch.sin(angle) + second)


def pulse(like: Tensor, fs: float) -> Tensor:
    """Of blood volume or pressure: a rise, a slow fall, and a second wave on the way down."""
    each = like[..., :1]
    rate = log_uniform(each, 0.7, 2.8)
    since = _turns(like, fs, rate) % 1 / rate
    rise, fall = uniform(each, 0.08, 0.22) / rate**0.3, uniform(each, 0.1, 0.6) / rate
    peak = torch.sin(math.pi / 2 * (since / rise).clamp(max=1)) ** 2
    decay = (1 + ((since - rise).clamp(min=0) / fall) ** 2) ** -1
    second = torch.exp(-0.5 * ((since - uniform(each, 2, 3.2) * rise) / (0.5 * rise)) ** 2)
    closing = torch.sin(math.pi / 2 * ((1 / rate - since) / 0.15).clamp(max=1))
    wave = (peak * decay + uniform(each, 0, 0.45) * second) * closing
    wave = _unit(wave * (1 + uniform(each, 0, 0.25) * _slow(like, fs, 0.3)))
    sign = torch.randn_like(each).sign()
    return sign * wave + uniform(each, -0.5, 0.8).clamp(min=0) * _slow(like, fs, 0.3)


def square(like: Tensor, fs: float) -> Tensor:
    """A recorder's calibration pulses, which its coupling lets droop."""
    each = like[..., :1]
    rate, width = log_uniform(each, 0.5, 2.5), uniform(each, 0.08, 0.3)
    since = (rate * seconds_of(like, fs) + torch.rand_like(each)) % 1 / rate
    droop = log_uniform(each, 0.5, 20)
    fallen = (since > width) * torch.exp(-(since - width).clamp(min=0) / droop)
    return _unit(torch.exp(-since / droop) - fallen) * torch.randn_like(each).sign()


def saturated(like: Tensor, fs: float) -> Tensor:
    """Swings from one limit of the amplifier to the other."""
    each = like[..., :1]
    swings = _slow(like, fs, log_uniform(each, 0.3, 5)) + uniform(each, -1, 1)
    return (swings * log_uniform(each, 1, 20)).clamp(-1, 1)


def overflowing(like: Tensor, fs: float) -> Tensor:
    """A pulse wave beyond a converter's range, which clips it or wraps it around."""
    each, wave = like[..., :1], pulse(like, fs)
    low, high = uniform(each, -1.6, -0.7), uniform(each, 0.7, 1.8)
    wrapped = low + (wave - low) % (high - low)
    return _unit(torch.where(torch.rand_like(each) < 0.6, wrapped, wave.clamp(low, high)))


KINDS = (coloured, bursts, hum, breathing, pulse, pulse, overflowing, square, saturated)


def _turns(like: Tensor, fs: float, rate: Tensor) -> Tensor:
    varying = rate * torch.exp(uniform(rate, 0, 0.2) * _slow(like, fs, 0.5))
    return varying.cumsum(2) / fs + torch.rand_like(rate)


def _slow(like: Tensor, fs: float, up_to_hz: Tensor | float) -> Tensor:
    hz = torch.fft.rfftfreq(like.shape[2], 1 / fs, device=like.device)
    spectrum = torch.fft.rfft(torch.randn_like(like)) / (1 + (hz / up_to_hz) ** 4)
    return _unit(torch.fft.irfft(spectrum, like.shape[2]))


def _unit(signals: Tensor) -> Tensor:
    spread, mean = torch.std_mean(signals, 2, keepdim=True)
    return (signals - mean) / (spread + 1e-9)
