"""The context `dominant-beat`: how a beat differs from the commonest timely beat of its lead.

No feature changes with the lead's gain or polarity.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ecgflow.preprocessing.context.beat_shapes import (
    BeatShapes,
    centred,
    neighbours,
    ratio,
    size,
    spread,
)
from ecgflow.preprocessing.context.intervals import Series, running, timing

_BASELINE, _T_WAVE = (-26, -18), (26, 92)
_NEIGHBOURS = 12


def dominant_beat_features(signal: NDArray[np.float32], fs: float, times: Series) -> Series:
    """[beat, feature], from one lead and the beats' times in it."""
    shapes, (before, _, local) = BeatShapes(signal, fs, times), timing(times)
    complexes, alike = shapes.complexes(), shapes.alike
    waves = shapes.part(*_T_WAVE) - shapes.part(*_BASELINE).mean(1, keepdims=True)
    sharpness = np.log(ratio(size(np.diff(complexes)), size(complexes)) + 0.01)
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


def _differences(waves: Series, template: Series) -> list[Series]:
    distance = np.log(ratio(size(waves - template), size(template)) + 0.02)
    varying, usual = centred(waves), centred(template)
    correlation = ratio(varying @ usual, size(varying) * size(usual))
    floor = running(distance, 31, 0.3)  # What noise alone does here.
    amplitude = np.log(ratio(size(waves), size(template)) + 0.02)
    return [distance, np.log(1.01 - correlation), amplitude, distance - floor, floor]


def _among_neighbours(complexes: Series) -> list[Series]:
    """Posture changes a beat's shape for minutes, and its neighbours' with it."""
    others = complexes[neighbours(len(complexes), _NEIGHBOURS)]
    distances = ratio(size(others - complexes[:, None]), np.median(size(others), 1)[:, None])
    distance = np.log(np.quantile(distances, 0.3, axis=1) + 0.02)
    return [distance, distance - running(distance, 31, 0.3)]


def _of_look_alikes(complexes: Series, earliness: Series) -> list[Series]:
    """How common this shape is, and how early such beats come."""
    rows = spread(np.arange(len(complexes)))
    distances = ratio(cdist(complexes, complexes[rows]), size(complexes)[:, None])
    likeness = np.exp(-((distances / 0.3) ** 2))
    # Each beat counts once for itself, whether or not it is among those compared with.
    likeness[rows, np.arange(len(rows))] = 0
    total = likeness.sum(1) + 1
    return [np.log(likeness.mean(1) + 0.01), (likeness @ earliness[rows] + earliness) / total]
