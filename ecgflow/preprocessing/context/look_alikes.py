"""What the beats with a like QRS complex, or a like P wave, have in common."""

import numpy as np
from numpy.typing import NDArray

from ecgflow.preprocessing.context.aligned import (
    QRS,
    AlignedBeats,
    Waves,
    centred,
    dot,
    floored_log,
    size,
    squared_distances,
    unit,
    widths_of,
)
from ecgflow.preprocessing.context.beat_shapes import spread

_ODDEST = 150


def look_alike_features(beats: AlignedBeats) -> tuple[list[Waves], list[Waves]]:
    """How common a shape is and how such beats behave. One beat is noisy, and its kind is not.

    The first features are those that the leads share, and the second those of each lead.
    """
    count, weights = len(beats.times), np.sqrt(beats.trust)[:, None]
    rows, earliness = _well_spread(beats.oddness), beats.before - beats.local
    # Each of those stands for the beats whose oddness is nearest to its own.
    stand_for = np.bincount(
        np.abs(beats.oddness[:, None] - beats.oddness[rows]).argmin(1), None, len(rows)
    )
    timings = np.column_stack(
        [
            earliness,
            beats.after - beats.local,
            beats.before - np.quantile(beats.before, 0.8),
            earliness < -0.12,
            beats.before,
            beats.before**2,
        ]
    ).astype("f4")

    def mean_over(likeness: Waves, values: Waves) -> Waves:
        flat = values.reshape(count, -1)
        total = likeness @ flat[rows] + flat
        return (total / (likeness.sum(1, keepdims=True) + 1)).reshape(values.shape)

    def alike(waves: Waves, reach: Waves) -> Waves:
        flat = (waves[..., ::2] * weights).reshape(count, -1)
        likeness = np.exp(
            -np.minimum(30, squared_distances(flat, flat[rows]) / reach[:, None] ** 2)
        )
        likeness[rows, np.arange(len(rows))] = 0  # Each beat counts once for itself.
        return likeness * stand_for.astype("f4")

    own_size = size((beats.complexes[..., ::2] * weights).reshape(count, -1))
    by_complex = alike(beats.complexes, 0.25 * own_size + 1e-3)
    by_p_wave = alike(unit(beats.p_waves), np.full(count, 0.35, "f4"))
    shared = []
    for likeness in (by_complex, by_p_wave):
        *means, squares = mean_over(likeness, timings).T
        spread_of = np.sqrt((squares - means[-1] ** 2).clip(min=0))
        shared += [np.log(likeness.sum(1) / count + 0.002), *means[:-1], floored_log(spread_of)]
        shared.append(beats.before - means[-1])
    p_wave, usual_p = mean_over(by_complex, unit(beats.p_waves)), unit(unit(beats.p_waves).mean(0))
    complexes = mean_over(by_complex, beats.complexes)
    widths = zip(widths_of(complexes), widths_of(centred(beats.dominant[:, QRS])), strict=True)
    return shared, [size(p_wave), dot(p_wave, usual_p), *(own - usual for own, usual in widths)]


def _well_spread(oddness: Waves) -> NDArray[np.int64]:
    """Some beats of all kinds, and more of the rare ones than their share."""
    order = np.argsort(oddness, kind="stable")
    return np.r_[
        spread(order[:-_ODDEST])[::2] if len(order) > _ODDEST else [], order[-_ODDEST:]
    ].astype(int)
