"""The context `dominant-beat`: how a beat differs from the commonest timely beat of its lead.

No feature changes with the lead's gain or polarity.
"""

from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.signal import butter, resample_poly, sosfiltfilt
from scipy.spatial.distance import cdist

from ecgflow.data.context.intervals import Series, running, timing
from ecgflow.io.gaps import fill_gaps

_FS, _BAND_HZ = 256, (0.7, 30)  # A band that every recorder has.
_BEFORE, _AFTER, _REALIGNING = 26, 92, 14  # In samples: 0.1 s, 0.36 s and 55 ms.
_QRS, _T_WAVE, _BASELINE = slice(0, 2 * _BEFORE), slice(2 * _BEFORE, None), slice(0, 8)
_MOST_CANDIDATES, _NEIGHBOURS = 400, 12
_TINY = 1e-9


def dominant_beat_features(signal: NDArray[np.float32], fs: float, times: Series) -> Series:
    """[beat, feature], from one lead and the beats' times in it."""
    shapes, places = _shapes(signal, fs), np.rint(times * _FS).astype(int)
    before, after, local = timing(times)
    timely = np.flatnonzero((before - local > -0.05) & (before - after > -0.1))
    alike = _commonest(_qrs(shapes[places + _REALIGNING]), timely)
    beats = _realigned(shapes, places, np.median(_qrs(shapes[places[alike] + _REALIGNING]), 0))
    complexes = _qrs(beats)
    waves = beats[:, _T_WAVE] - beats[:, _BASELINE].mean(1, keepdims=True)
    sharpness = np.log(_ratio(_size(np.diff(complexes)), _size(complexes)) + 0.01)
    return np.column_stack(
        [
            *_differences(complexes, np.median(complexes[alike], 0)),
            *_differences(waves, np.median(waves[alike], 0)),
            sharpness,
            sharpness - np.median(sharpness[alike]),
            *_among_neighbours(complexes),
            *_of_look_alikes(complexes, before - local),
        ]
    )


def _shapes(signal: NDArray[np.float32], fs: float) -> Series:
    """Row n + _REALIGNING is the beat at sample n."""
    ratio = Fraction(_FS / fs).limit_denominator(10_000)
    filled = fill_gaps(signal, fs)[0].astype(float)
    # Resampling would turn an offset into a ripple.
    resampled = resample_poly(filled - np.median(filled), *ratio.as_integer_ratio(), padtype="edge")
    padded = np.pad(resampled, (_BEFORE + _REALIGNING, _AFTER + _FS), mode="edge")
    filtered = sosfiltfilt(butter(2, _BAND_HZ, "bandpass", fs=_FS, output="sos"), padded)
    return sliding_window_view(filtered, _BEFORE + _AFTER)


def _qrs(beats: Series) -> Series:
    return beats[..., _QRS] - beats[..., _QRS].mean(-1, keepdims=True)


def _size(waves: Series) -> Series:
    return np.asarray(np.linalg.norm(waves, axis=-1))


def _ratio(above: Series, below: Series) -> Series:
    return above / (below + _TINY)


def _spread(rows: NDArray[np.int64]) -> NDArray[np.int64]:
    return rows[:: -(-len(rows) // _MOST_CANDIDATES)]


def _commonest(complexes: Series, timely: NDArray[np.int64]) -> NDArray[np.int64]:
    """The half of the timely beats that lies nearest to the one with the closest company."""
    rows = _spread(timely if len(timely) > 1 else np.arange(len(complexes)))
    distances = _ratio(cdist(complexes[rows], complexes[rows]), _size(complexes[rows])[:, None])
    # In a flat stretch, all beats are alike and none is dominant.
    looseness = np.quantile(distances, 0.4, axis=1) + (_size(complexes[rows]) < 1e-6) * 1e6
    nearness = distances[looseness.argmin()]
    return rows[nearness <= np.median(nearness)]


def _realigned(shapes: Series, places: NDArray[np.int64], template: Series) -> Series:
    """Annotators and detectors mark a complex at different points."""
    shifts = range(2 * _REALIGNING + 1)
    fits = [shapes[places + shift][:, _QRS] @ template for shift in shifts]
    return shapes[places + np.argmax(fits, axis=0)]


def _differences(waves: Series, template: Series) -> list[Series]:
    distance = np.log(_ratio(_size(waves - template), _size(template)) + 0.02)
    varying, usual = waves - waves.mean(1, keepdims=True), template - template.mean()
    correlation = _ratio(varying @ usual, _size(varying) * _size(usual))
    floor = running(distance, 31, 0.3)  # What noise alone does here.
    amplitude = np.log(_ratio(_size(waves), _size(template)) + 0.02)
    return [distance, np.log(1.01 - correlation), amplitude, distance - floor, floor]


def _among_neighbours(complexes: Series) -> list[Series]:
    """Posture changes a beat's shape for minutes, and its neighbours' with it."""
    offsets = np.delete(np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), _NEIGHBOURS)
    rows = np.pad(np.arange(len(complexes)), _NEIGHBOURS, mode="reflect")
    others = complexes[sliding_window_view(rows, len(offsets) + 1)[:, offsets + _NEIGHBOURS]]
    distances = _ratio(_size(others - complexes[:, None]), np.median(_size(others), 1)[:, None])
    distance = np.log(np.quantile(distances, 0.3, axis=1) + 0.02)
    return [distance, distance - running(distance, 31, 0.3)]


def _of_look_alikes(complexes: Series, earliness: Series) -> list[Series]:
    """How common this shape is, and how early such beats come."""
    rows = _spread(np.arange(len(complexes)))
    distances = _ratio(cdist(complexes, complexes[rows]), _size(complexes)[:, None])
    likeness = np.exp(-((distances / 0.3) ** 2))
    # Each beat counts once for itself, whether or not it is among those compared with.
    likeness[rows, np.arange(len(rows))] = 0
    total = likeness.sum(1) + 1
    return [np.log(likeness.mean(1) + 0.01), (likeness @ earliness[rows] + earliness) / total]
