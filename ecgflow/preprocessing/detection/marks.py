"""The sample that stands for a complex. Intervals are only as good as its place is steady."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d
from scipy.signal import butter, sosfiltfilt

from ecgflow.preprocessing.context.aligned import Waves, centred, unit

_REACH_S, _COMPLEX_S, _MARGIN_S = 0.06, 0.09, 0.2  # To each side.
_ALIKE, _JUMP_S = 0.9, 0.012


def beat_marks(
    signal: NDArray[np.float32], fs: float, middles: NDArray[np.float64], leads: NDArray[np.int64]
) -> NDArray[np.int64]:
    """Each complex's largest deflection in its own lead, as annotators mark it."""
    marks, margin = np.rint(middles).astype(np.int64), round(_MARGIN_S * fs)
    band = butter(2, min(35, 0.45 * fs), fs=fs, output="sos")
    for lead in np.unique(leads).tolist():
        around = marks[leads == lead, None] + np.arange(-margin, margin + 1)
        around = around.clip(0, signal.shape[1] - 1)
        waves = sosfiltfilt(band, signal[lead][around], padlen=0).astype(np.float32)
        waves -= np.median(waves, 1, keepdims=True)
        places = _as_in_the_others(waves, _largest(waves, fs), fs)
        marks[leads == lead] = around[np.arange(len(around)), places]
    return marks


def _largest(waves: Waves, fs: float) -> NDArray[np.int64]:
    """Where R and S are nearly as large, the lead's usual one counts."""
    middle, reach = waves.shape[1] // 2, round(_REACH_S * fs)
    near = waves[:, middle - reach : middle + reach + 1]
    usual = 1 if np.median(near.max(1) + near.min(1)) >= 0 else -1
    sizes = np.maximum(usual * near, -0.6 * usual * near)
    nearness = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (_REACH_S * fs)) ** 2)
    # Nearness chooses among peaks, and must not pull a mark off its own.
    is_peak = sizes >= maximum_filter1d(sizes, 3)
    return np.asarray(middle - reach + (sizes * nearness * is_peak).argmax(1))


def _as_in_the_others(waves: Waves, places: NDArray[np.int64], fs: float) -> NDArray[np.int64]:
    """A wide or notched complex has several peaks. One like the usual gets the usual's."""
    half, rows = round(_COMPLEX_S * fs), np.arange(len(waves))
    moved = sliding_window_view(waves, 2 * half + 1, 1)
    marked = unit(centred(moved[rows, places - half]))
    usual = unit(centred(np.median(marked, 0)))
    doubtful = np.flatnonzero(marked @ usual < 0.98)
    fits = unit(centred(moved[doubtful])) @ usual
    best = fits.argmax(1) + half
    has_jumped = (fits.max(1) > _ALIKE) & (np.abs(best - places[doubtful]) > _JUMP_S * fs)
    places[doubtful[has_jumped]] = best[has_jumped]
    return places
