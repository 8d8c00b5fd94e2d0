"""One lead's beats, lined up with its commonest timely beat."""

from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.signal import butter, resample_poly, sosfiltfilt
from scipy.spatial.distance import cdist

from ecgflow.io.gaps import fill_gaps
from ecgflow.preprocessing.context.intervals import Series, timing

_FS, _BAND_HZ = 256, (0.7, 30)  # A band that every recorder has.
_HALF_QRS, _REALIGNING, _MARGIN = 26, 14, 128  # In samples: 0.1 s, 55 ms and 0.5 s.
_LEAD_OUT = 348  # A last beat's T wave, and a second for the filter to settle.
_MOST_CANDIDATES = 400
_TINY = 1e-9


class BeatShapes:
    """`alike` holds the numbers of some beats of the dominant shape."""

    def __init__(self, signal: NDArray[np.float32], fs: float, times: Series) -> None:
        self._lead, self._places = _filtered(signal, fs), np.rint(times * _FS).astype(int) + _MARGIN
        before, after, local = timing(times)
        timely = np.flatnonzero((before - local > -0.05) & (before - after > -0.1))
        self.alike = _commonest(complexes := self.complexes(), timely)
        # Annotators and detectors mark a complex at different points.
        template, shifts = np.median(complexes[self.alike], 0), range(-_REALIGNING, _REALIGNING + 1)
        fits = [self.part(shift - _HALF_QRS, shift + _HALF_QRS) @ template for shift in shifts]
        self._places += np.argmax(fits, axis=0) - _REALIGNING

    def part(self, first: int, end: int) -> Series:
        """[beat, sample], counted from each beat's mark at 256 Hz."""
        return sliding_window_view(self._lead, end - first)[self._places + first]

    def complexes(self) -> Series:
        return centred(self.part(-_HALF_QRS, _HALF_QRS))


def centred(waves: Series) -> Series:
    return waves - waves.mean(-1, keepdims=True)


def size(waves: Series) -> Series:
    return np.asarray(np.linalg.norm(waves, axis=-1))


def ratio(above: Series, below: Series | np.float64) -> Series:
    return above / (below + _TINY)


def spread(rows: NDArray[np.int64]) -> NDArray[np.int64]:
    return rows[:: -(-len(rows) // _MOST_CANDIDATES)]


def neighbours(count: int, reach: int) -> NDArray[np.int64]:
    """[beat, neighbour], mirrored at the ends."""
    rows = np.pad(np.arange(count), reach, mode="reflect")
    return np.delete(sliding_window_view(rows, 2 * reach + 1), reach, axis=1)


def _filtered(signal: NDArray[np.float32], fs: float) -> Series:
    up, down = Fraction(_FS / fs).limit_denominator(10_000).as_integer_ratio()
    filled = fill_gaps(signal, fs)[0].astype(float)
    # Resampling would turn an offset into a ripple.
    resampled = resample_poly(filled - np.median(filled), up, down, padtype="edge")
    lead_in = _HALF_QRS + _REALIGNING
    padded = np.pad(resampled, (lead_in, _LEAD_OUT), mode="edge")
    filtered = sosfiltfilt(butter(2, _BAND_HZ, "bandpass", fs=_FS, output="sos"), padded)
    return np.pad(filtered, (_MARGIN - lead_in, 0), mode="edge")


def _commonest(complexes: Series, timely: NDArray[np.int64]) -> NDArray[np.int64]:
    """The half of the timely beats that lies nearest to the one with the closest company."""
    rows = spread(timely if len(timely) > 1 else np.arange(len(complexes)))
    distances = ratio(cdist(complexes[rows], complexes[rows]), size(complexes[rows])[:, None])
    # In a flat stretch, all beats are alike and none is dominant.
    looseness = np.quantile(distances, 0.4, axis=1) + (size(complexes[rows]) < 1e-6) * 1e6
    nearness = distances[looseness.argmin()]
    return rows[nearness <= np.median(nearness)]
