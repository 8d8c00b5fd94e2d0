"""Finding beats with SleepECG's form of the detector of Pan and Tompkins (1985)."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, minimum_filter1d, percentile_filter, uniform_filter1d
from scipy.signal import butter, sosfiltfilt

from ecgflow.io.gaps import fill_gaps, runs_of
from ecgflow.preprocessing.windows import FLAT_MV

_SHORTEST_S = 2  # What the detector learns its first thresholds from.
# To detect, where a wide complex counts as much as a sharp one; to compare; and to place a beat.
_BANDS_HZ = ((1, 15), (5, 30), (1, 35))
_QRS_S, _PEAK_REACH_S, _REFRACTORY_S, _T_WAVE_S = 0.1, 0.08, 0.2, 0.36
_USUAL_OF_BEATS = 15


def in_block(signal: NDArray[np.float32], fs: float) -> NDArray[np.int64]:
    """The detector lowers its thresholds until it finds something, so it never sees a flat line."""
    filled, unusable = fill_gaps(signal, fs)
    width = round(_SHORTEST_S * fs)
    flat = maximum_filter1d(filled, width) - minimum_filter1d(filled, width) < FLAT_MV
    stretches = [(a, b) for a, b in runs_of(~unusable & ~flat).tolist() if b - a >= width]
    beats = [begin + _in_stretch(filled[begin:end].astype(float), fs) for begin, end in stretches]
    return np.concatenate([np.empty(0, np.int64), *beats])


def _in_stretch(signal: NDArray[np.float64], fs: float) -> NDArray[np.int64]:
    from sleepecg import detect_heartbeats

    if np.ptp(signal) < FLAT_MV:
        return np.empty(0, np.int64)
    slow, steep, shape = (
        sosfiltfilt(butter(2, band, "bandpass", fs=fs, output="sos"), signal) for band in _BANDS_HZ
    )
    # The detector finds upward peaks alone. The padding keeps it within its own buffers.
    padded = np.pad(slow, (0, round(_SHORTEST_S * fs)), mode="edge")
    found = np.concatenate([detect_heartbeats(sign * padded, fs) for sign in (1, -1)])
    strength = np.sqrt(uniform_filter1d(steep**2, round(_QRS_S * fs)).clip(min=0))
    peaks = np.unique(_moved_to_peak(found[found < len(signal)], strength, fs))
    # Annotators mark a complex's largest deflection, and models are trained on that.
    return _moved_to_peak(_without_other_waves(peaks, strength, fs), np.abs(shape), fs)


def _moved_to_peak(
    samples: NDArray[np.int64], values: NDArray[np.float64], fs: float
) -> NDArray[np.int64]:
    reach = round(_PEAK_REACH_S * fs)
    around = (samples[:, None] + np.arange(-reach, reach + 1)).clip(0, len(values) - 1)
    return around[np.arange(len(around)), values[around].argmax(1)]


def _without_other_waves(
    peaks: NDArray[np.int64], strength: NDArray[np.float64], fs: float
) -> NDArray[np.int64]:
    """One peak for each complex, and none for a P or T wave.

    Such a wave is close to a peak of twice its strength, or far weaker than the beats around it.
    """
    kept: list[int] = []
    for peak in peaks.tolist():
        if not kept or peak - kept[-1] >= _REFRACTORY_S * fs:
            kept.append(peak)
        elif strength[peak] > strength[kept[-1]]:
            kept[-1] = peak
    beats = np.array(kept, np.int64)
    own, near = strength[beats], np.diff(beats) < _T_WAVE_S * fs
    weak = own < 0.2 * percentile_filter(own, 70, _USUAL_OF_BEATS)
    weak[:-1] |= near & (2 * own[:-1] < own[1:])
    weak[1:] |= near & (2 * own[1:] < own[:-1])
    return beats[~weak]
