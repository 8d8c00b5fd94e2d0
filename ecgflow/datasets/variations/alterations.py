"""Changes to a whole recording that leave its labels true."""

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from ecgflow.datasets.variations.retiming import Signal
from ecgflow.preprocessing.context.aligned import FS
from ecgflow.transforms.disturbances import usual_span
from ecgflow.transforms.noise_bank import NoiseBank, noise_size


def with_other_axes(signal: Signal, rng: Generator) -> Signal:
    """Other mixtures of the leads, which in half of the copies change as they do with posture."""
    leads, samples = signal.shape
    mixing = np.eye(leads) + rng.normal(0, 0.5 / leads**0.5, (leads, leads))
    change = rng.normal(0, 0.35 / leads**0.5, (leads, leads)) * (rng.random() < 0.5)
    share = _bouts(samples, rng, 10 ** rng.uniform(0, 1.3))
    return (mixing @ signal + share * (change @ signal)).astype(np.float32)


def with_noise(
    signal: Signal, bank: NoiseBank, snr_db: tuple[float, float], rng: Generator
) -> Signal:
    """In bouts or throughout, in all leads together or in each alone. At times a lead is lost."""
    leads, samples = signal.shape
    spans = usual_span(torch.from_numpy(signal)[None], FS)[0]
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(rng.integers(2**62)))
        drawn = bank.draw(leads, samples)
    is_shared = rng.random() < 0.6
    ratios = torch.from_numpy(rng.uniform(*snr_db, (1 if is_shared else leads, 1)))
    noise = (noise_size(spans, ratios) * drawn).numpy()
    shares = np.stack([_bouts(samples, rng, 0.5) for _ in range(1 if is_shared else leads)])
    noisy = signal + noise * (shares if rng.random() < 0.6 else 1)
    if leads > 1 and rng.random() < 0.15:
        lost, share = rng.integers(leads), _bouts(samples, rng, 0.2)
        left = noise[lost] * rng.choice([0, 1, 5])
        noisy[lost] += share * (left - noisy[lost])
    return noisy.astype(np.float32)


def _bouts(samples: int, rng: Generator, ramp_s: float) -> NDArray[np.float64]:
    """Between 0 and 1 by turns, for some seconds to some minutes."""
    lengths = FS * 10 ** rng.uniform(0.3, 2.1, samples // FS + 1)
    is_on = (np.searchsorted(np.cumsum(lengths), np.arange(samples)) + rng.integers(2)) % 2
    return np.asarray(uniform_filter1d(is_on.astype(float), max(1, round(ramp_s * FS))))
