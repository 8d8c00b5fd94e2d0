"""P waves that no complex follows, as in a heart block.

The network sees some seconds at a time, and takes them for small beats where it has nothing larger
in view. Missing a ventricular standstill is the worst that a detector can do.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ecgflow.io.gaps import runs_of
from ecgflow.preprocessing.context.aligned import Waves, dot, without_slope
from ecgflow.preprocessing.context.beat_shapes import spread

_QRS_S, _COMPARED_S, _SHIFT_S = 0.07, 0.15, 0.04  # To each side.
_P_WAVE_S = (0.32, 0.07)  # Before a complex's middle.
_SMALL = 0.35  # Of the usual beat's size, in every lead.
_P_GAINS = (0.6, 1.5)
_ODDS = 2.0  # The misfit as a beat over that as a P wave, multiplied along a run.
_FEWEST_BEATS = 3


def is_lone_p_wave(signal: Waves, peaks: NDArray[np.int64], fs: float) -> NDArray[np.bool_]:
    """Whether a run of small peaks is more like the usual P wave than like shrunken beats."""
    is_lone = np.zeros(len(peaks), bool)
    if len(peaks) <= _FEWEST_BEATS:
        return is_lone

    def around(places: NDArray[np.int64], seconds: float) -> Waves:
        offsets = np.arange(-round(seconds * fs), round(seconds * fs) + 1)
        return signal[:, (places[:, None] + offsets).clip(0, signal.shape[1] - 1)].swapaxes(0, 1)

    sizes = np.ptp(complexes := around(peaks, _QRS_S), axis=2)
    is_small = (sizes <= _SMALL * np.quantile(sizes, 0.6, axis=0)).all(1)
    if not is_small.any() or (~is_small).sum() < _FEWEST_BEATS:
        return is_lone
    # The narrower beats are those that follow a P wave.
    sharpness = np.abs(np.diff(complexes, 2)).max(2).sum(1) / (sizes.sum(1) + 1e-9)
    is_narrow = ~is_small & (sharpness >= np.median(sharpness[~is_small]))
    beats = around(peaks[spread(np.flatnonzero(is_narrow))], _P_WAVE_S[0])
    usual, found = np.median(without_slope(beats), 0), around(peaks[is_small], _COMPARED_S)
    middle, half, found = usual.shape[1] // 2, found.shape[2] // 2, without_slope(found)
    p_wave = usual[:, : middle - round(_P_WAVE_S[1] * fs)]
    p_wave = p_wave - np.linspace(p_wave[:, 0], p_wave[:, -1], p_wave.shape[1], axis=1)
    reach = half + round(_SHIFT_S * fs)
    as_beat = _misfit(found, usual[:, middle - reach : middle + reach + 1], (0, 1))
    as_p_wave = _misfit(found, np.pad(p_wave, ((0, 0), (half, half))), _P_GAINS)
    odds = np.zeros(len(peaks))
    odds[is_small] = np.log((as_beat + 1e-9) / (as_p_wave + 1e-9))
    for first, end in runs_of(is_small).tolist():
        is_lone[first:end] = odds[first:end].sum() > np.log(_ODDS)
    return is_lone


def _misfit(found: Waves, wave: Waves, gains: tuple[float, float]) -> Waves:
    """The energy that is left of each, where `wave` is moved and each lead scaled to fit best."""
    moved = without_slope(sliding_window_view(wave, found.shape[2], 1).swapaxes(0, 1))
    shared, own = dot(found[:, None], moved), dot(moved, moved) + 1e-12
    gain = (shared / own).clip(*gains)
    return (dot(found, found)[:, None] - 2 * gain * shared + gain**2 * own).sum(2).min(1)
