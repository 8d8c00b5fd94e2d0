"""Beats and unreadable stretches, from what a network sees in each lead."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_propagation, maximum_filter1d, minimum_filter1d, uniform_filter1d
from scipy.signal import find_peaks

from ecgflow.io.gaps import fill_gaps, runs_of
from ecgflow.preprocessing.detection.finding import Found
from ecgflow.preprocessing.detection.lone_p_waves import is_lone_p_wave
from ecgflow.preprocessing.detection.marks import beat_marks
from ecgflow.preprocessing.detection.network import QrsNetwork
from ecgflow.preprocessing.windows import FLAT_MV

Shares = NDArray[np.float32]

FASTEST_BPM = 300
_QRS_S, _REFRACTORY_S, _FLAT_S, _QUALITY_S = 0.07, 0.19, 2.0, 3.0
_BEAT = 0.33  # The mean probability over a complex.
# A readable stretch between unreadable ones needs this length, or beats that are this sure.
_ISLAND_S, _SURE, _FEWEST_BEATS = 12.0, 0.75, 3
_DOUBTFUL = 0.2  # The probability of noise.
_FRINGE_S = 1.0  # So near to an unreadable stretch, only a sure beat counts.
_HALF_BEAT_S, _FADING_S = 0.45, 4.0
_PULSE_S = 0.12
_SLOWED = (3, 6)


def in_block(network: QrsNetwork, signal: NDArray[np.float32], fs: float, main: int) -> Found:
    """`signal` is [lead, sample]. Beats are marked in the lead `main`, where that is readable."""
    filled, gaps = map(np.stack, zip(*(fill_gaps(lead, fs) for lead in signal), strict=True))
    slow, rate = network.resampled(filled, fs), network.fs
    qrs, noise = network(slow)
    own = (np.arange(slow.shape[1]) * fs / rate).astype(int).clip(max=signal.shape[1] - 1)
    is_dead = gaps[:, own] | _flat(slow, rate)
    qrs, noise = np.where(is_dead, 0, qrs), np.where(is_dead, 1, _mean(noise, 0.4 * rate))
    weights = _weights(qrs, noise, rate)
    peaks, heights = _peaks((weights * qrs).sum(0), rate)
    is_real = _has_deflection(slow, peaks, rate)
    peaks, heights = peaks[is_real], heights[is_real]
    is_noise = _noise_with_fringes(noise.min(0), peaks[heights > _SURE])
    is_unreadable = _with_islands(is_noise, peaks, heights, rate)
    is_doubtful = is_unreadable.any() or not len(peaks) or heights.mean() < _SURE
    if is_doubtful and (beyond := _rate_beyond(network, filled[main], fs)):
        return Found(np.empty(0, np.int64), np.array([[0, signal.shape[1]]]), beyond)
    is_near_noise = maximum_filter1d(is_unreadable, round(2 * _FRINGE_S * rate))
    peaks = peaks[~is_unreadable[peaks] & ((heights > _SURE) | ~is_near_noise[peaks])]
    is_unreadable = _up_to_beats(is_unreadable, peaks, rate)
    peaks = peaks[~is_lone_p_wave(slow, peaks, rate)]
    weights[main] *= 10
    beats = beat_marks(filled, fs, peaks * fs / rate, weights[:, peaks].argmax(0))
    beats = beats[~_is_calibration(filled, beats, fs)]
    everywhere, *by_lead = (
        np.rint(runs_of(lost) * fs / rate).astype(np.int64).clip(max=signal.shape[1])
        for lost in (is_unreadable, *(noise > 0.5))
    )
    return Found(beats, everywhere, None, tuple(by_lead))


def _mean(values: Shares, samples: float) -> Shares:
    return np.asarray(uniform_filter1d(values, round(samples) | 1))


def _flat(signal: NDArray[np.float32], fs: float) -> NDArray[np.bool_]:
    width = round(_FLAT_S * fs) | 1
    is_middle = maximum_filter1d(signal, width) - minimum_filter1d(signal, width) < FLAT_MV
    return np.asarray(maximum_filter1d(is_middle, width)) if is_middle.any() else is_middle


def _weights(qrs: Shares, noise: Shares, fs: float) -> Shares:
    """A lead counts where its probabilities are near 0 and 1, and it has beats."""
    sharpness = _mean(qrs**2, _QUALITY_S * fs) / (_mean(qrs, _QUALITY_S * fs) + 0.005)
    weights = ((sharpness + 0.1) ** 2 * (1 - noise)) ** 2 + 1e-9
    return np.asarray(weights / weights.sum(0))


def _peaks(qrs: Shares, fs: float) -> tuple[NDArray[np.int64], Shares]:
    padded = np.pad(_mean(qrs, _QRS_S * fs), 1)
    peaks, about = find_peaks(padded, _BEAT, distance=_REFRACTORY_S * fs)
    return peaks - 1, about["peak_heights"]


def _has_deflection(
    signal: NDArray[np.float32], peaks: NDArray[np.int64], fs: float
) -> NDArray[np.bool_]:
    """At a recording's ends, the network continues a regular rhythm without seeing a complex."""
    reach, last = round(_QRS_S * fs / 2), signal.shape[1] - 1
    is_inside = (peaks > reach) & (peaks < last - reach)
    if is_inside.all():
        return is_inside
    sizes = np.ptp(signal[:, (peaks[:, None] + np.arange(-reach, reach + 1)).clip(0, last)], axis=2)
    return is_inside | (sizes.sum(0) > 0.3 * np.median(sizes.sum(0)))


def _is_calibration(
    signal: NDArray[np.float32], beats: NDArray[np.int64], fs: float
) -> NDArray[np.bool_]:
    """Recorders add a square pulse to an ECG. Around its edges, every lead has just two levels."""
    offsets = np.arange(-round(_PULSE_S * fs), round(_PULSE_S * fs) + 1)
    around = signal[:, (beats[:, None] + offsets).clip(0, signal.shape[1] - 1)]
    low, high = around.min(2, keepdims=True), around.max(2, keepdims=True)
    shares = [(abs(around - level) <= 0.03 * (high - low)).mean(2) for level in (low, high)]
    return np.asarray(((np.minimum(*shares) > 0.1) & (np.add(*shares) > 0.88)).all(0))


def _noise_with_fringes(noise: Shares, sure_beats: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Beside clear noise, doubtful signal is noise too, up to the next sure beat."""
    is_noise, is_doubtful = noise > 0.5, noise > _DOUBTFUL
    is_doubtful[sure_beats] = False
    return np.asarray(binary_propagation(is_noise, mask=is_doubtful) | is_noise)


def _with_islands(
    is_unreadable: NDArray[np.bool_], peaks: NDArray[np.int64], heights: Shares, fs: float
) -> NDArray[np.bool_]:
    """Noise looks like a few beats now and then."""
    for first, end in runs_of(~is_unreadable).tolist():
        own = heights[slice(*np.searchsorted(peaks, [first, end]))]
        if end - first < min(_ISLAND_S * fs, len(is_unreadable)):
            is_unreadable[first:end] = len(own) < _FEWEST_BEATS or own.mean() < _SURE
    return is_unreadable


def _up_to_beats(
    is_unreadable: NDArray[np.bool_], peaks: NDArray[np.int64], fs: float
) -> NDArray[np.bool_]:
    """Where noise sets in, beats go missing before the network is sure of it."""
    margin, reach = round(_HALF_BEAT_S * fs), round(_FADING_S * fs)
    lows, highs = np.r_[0, peaks + margin], np.r_[peaks - margin, len(is_unreadable)]
    for first, end in runs_of(is_unreadable).tolist():
        low, high = (edges[np.searchsorted(peaks, first)] for edges in (lows, highs))
        is_unreadable[max(low, first - reach) : max(0, min(high, end + reach))] = True
    return is_unreadable


def _rate_beyond(network: QrsNetwork, signal: NDArray[np.float32], fs: float) -> float | None:
    """A small animal's ECG, or one whose rate is stated too high, looks human when slowed down."""
    for factor in _SLOWED:
        if (length := int(network.window / network.fs * fs / factor)) > len(signal):
            continue
        starts = np.linspace(0, len(signal) - length, 5).astype(int)[1:-1]
        excerpts = np.stack([signal[at : at + length] for at in starts])
        rates = []
        for qrs in network(network.resampled(excerpts, fs / factor))[0]:
            peaks, heights = _peaks(qrs, network.fs)
            if len(peaks) > 4 and heights.mean() > _SURE:
                rates.append(60 * factor * network.fs / np.diff(peaks).mean())
        if len(rates) == len(starts) and min(rates) > FASTEST_BPM:
            return float(np.median(rates))
    return None
