"""The context `beat-series`: a beat among the others of its record, in all of its leads at once."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter, percentile_filter, uniform_filter1d

from ecgflow.preprocessing.context.aligned import (
    QRS,
    T_WAVE,
    AlignedBeats,
    Waves,
    centred,
    distance,
    dot,
    mean_of_others,
    size,
    squared_distances,
    unit,
)
from ecgflow.preprocessing.context.beat_shapes import spread
from ecgflow.preprocessing.context.intervals import Series, rr_features, running, shifted
from ecgflow.preprocessing.context.runs import run_features

_NEIGHBOURS = 8


def beat_series_features(
    signal: NDArray[np.float32], fs: float, times: Series
) -> NDArray[np.float32]:
    """[beat, feature]: first those that the leads share, and then those of each lead."""
    beats = AlignedBeats(signal, fs, times)
    of_leads = [*_complexes(beats), *_t_waves(beats), *_p_waves(beats)]
    company, of_company = _look_alikes(beats)
    shared = [rr_features(beats.times), *_rhythm(beats), *run_features(beats.before), *company]
    waves = np.concatenate([beats.waves[..., ::2], beats.usual[..., ::2]], 2)
    each = np.concatenate([np.stack([*of_leads, *of_company], 2), waves], 2)
    return np.hstack([np.column_stack(shared), each.reshape(len(times), -1)], dtype=np.float32)


def _log(values: Waves, floor: float = 0.02) -> Waves:
    return np.log(values.clip(min=0) + np.float32(floor))


def _floor(values: Waves) -> Waves:
    """What noise alone does here."""
    return np.stack([percentile_filter(lead, 30, 15, mode="reflect") for lead in values.T], 1)


def _nearby(values: Waves, count: int) -> Waves:
    return np.stack([median_filter(lead, count, mode="reflect") for lead in values.T], 1)


def _rhythm(beats: AlignedBeats) -> list[Series]:
    before, after, local = beats.before, beats.after, beats.local
    around = [n for n in range(-_NEIGHBOURS, _NEIGHBOURS + 1) if n]
    oddness, count = _log(beats.oddness, 0.1), len(before)
    deviation = np.abs(before - running(before, 31))
    steady = [np.exp(-((x / 0.04) ** 2)) for x in (before - shifted(before, 1), deviation)]
    others = (np.abs(x - shifted(x, n)) for n in around for x in (before, after))
    pairs = np.reshape(list(others), (len(around), 2, count))
    recurrence = np.exp(-(pairs**2).sum(1) / 0.05**2).mean(0)
    rows = np.arange(count)
    return [
        *(before, after, local, np.full(count, np.median(before))),
        *(np.arcsinh(8 * (shifted(before, n) - before)) for n in around),
        *(shifted(oddness, n) for n in (-2, -1, 0, 1, 2)),
        *(uniform_filter1d(each, n) for each in (*steady, recurrence) for n in (21, 101)),
        *(np.log(running(deviation, n, 0.25) + 0.01) for n in (21, 101)),
        *(np.log1p(each.clip(max=40)) for each in (rows, rows[::-1])),
    ]


def _width(complexes: Waves) -> list[Waves]:
    """How sharp a complex is, and for how long it moves."""
    slopes = np.diff(complexes)
    lasting = np.abs(slopes).sum(-1) ** 2 / (dot(slopes, slopes) + 1e-6)
    return [_log(size(slopes) / (size(complexes) + 1e-3), 0.01), _log(lasting, 1)]


def _differences(waves: Waves, template: Waves) -> list[Waves]:
    apart = _log(distance(waves, template))
    return [
        apart,
        apart - (floor := _floor(apart)),
        floor,
        _log(1 - dot(unit(waves), unit(template)), 0.01),
        _log(size(waves) / (size(template) + 0.05)),
    ]


def _complexes(beats: AlignedBeats) -> list[Waves]:
    own, usual = beats.complexes, centred(beats.usual[..., QRS])
    dominant, rows = centred(beats.dominant[:, QRS]), np.arange(len(own))
    widths, usual_widths = _width(own), _width(usual)
    outside = np.concatenate([beats.waves[..., : QRS.start], beats.waves[..., QRS.stop :]], 2)
    tremor = _log(np.abs(np.diff(outside, 2)).mean(2), 3e-4)
    nearest = [distance(own[(rows + n).clip(0, rows[-1])], own) for n in (-1, 1)]
    return [
        *_differences(own, usual),
        *_differences(np.diff(own), np.diff(usual)),
        *(_log(distance(each, dominant)) for each in (own, usual)),
        *widths,
        *(mine - theirs for mine, theirs in zip(widths, usual_widths, strict=True)),
        *map(_log, nearest),
        tremor,
        tremor - _floor(tremor),
        np.broadcast_to(np.log(beats.trust * len(beats.trust) + 0.05), tremor.shape),
    ]


def _t_waves(beats: AlignedBeats) -> list[Waves]:
    base = slice(QRS.start, QRS.start + 8)
    own, usual = (
        waves[..., T_WAVE] - waves[..., base].mean(2, keepdims=True)
        for waves in (beats.waves, beats.usual)
    )
    areas = [
        (waves[..., QRS] - waves[..., base].mean(2, keepdims=True)).mean(2)
        for waves in (beats.waves, beats.usual)
    ]
    # After a ventricular complex, the T wave changes against it.
    opposed = (areas[0] - areas[1]) * (own - usual).mean(2)
    early = _log(size(centred((beats.waves - beats.usual)[..., : QRS.start])))
    return [
        *_differences(own, usual),
        _log(size(own - usual)),
        np.arcsinh(300 * opposed),
        early,
        _nearby(early, 5),
    ]


def _p_waves(beats: AlignedBeats) -> list[Waves]:
    waves, before = beats.p_waves, beats.before
    forms, is_usual = unit(waves), beats.oddness < 0.5 + np.median(beats.oddness)
    timely = ((before - beats.local > -0.05) & is_usual).astype("f4")
    nearby, close = (mean_of_others(forms, timely, count, 0, 0.5) for count in (21, 5))
    # The slowest beats are the likeliest to be sinus beats.
    slow = before >= np.quantile(before, 0.8) - 1e-6
    sinus = np.median(waves[slow], 0)
    likeness, to_nearby = dot(forms, unit(sinus)), dot(forms, unit(nearby))
    of_record = [size(forms.mean(0)), np.median(likeness[slow], 0), _log(size(sinus))]
    return [
        *(size(each) for each in (nearby, close)),
        *(to_nearby, to_nearby - _nearby(to_nearby, 21), dot(forms, unit(close))),
        *_differences(waves, mean_of_others(waves, timely, 21, sinus, 0.5))[:3],
        _log(distance(waves, sinus)),
        _log(size(waves)),
        *(shifted(likeness, n) for n in (0, 1, -1)),
        *(_nearby(likeness, count) for count in (5, 21)),
        *(np.broadcast_to(value, likeness.shape) for value in of_record),
    ]


def _look_alikes(beats: AlignedBeats) -> tuple[list[Waves], list[Waves]]:
    """How common a shape is and how such beats behave. One beat is noisy, and its kind is not."""
    count, weights = len(beats.times), np.sqrt(beats.trust)[:, None]
    rows, earliness = _well_spread(beats.oddness), beats.before - beats.local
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
        shared += [np.log(likeness.sum(1) / count + 0.002), *means[:-1], _log(spread_of)]
        shared.append(beats.before - means[-1])
    p_wave, usual_p = mean_over(by_complex, unit(beats.p_waves)), unit(unit(beats.p_waves).mean(0))
    complexes = mean_over(by_complex, beats.complexes)
    widths = zip(_width(complexes), _width(centred(beats.dominant[:, QRS])), strict=True)
    return shared, [size(p_wave), dot(p_wave, usual_p), *(own - usual for own, usual in widths)]


def _well_spread(oddness: Waves) -> NDArray[np.int64]:
    """Some beats of all kinds, and more of the rare ones than their share."""
    order = np.argsort(oddness, kind="stable")
    return np.r_[spread(order[:-150])[::2] if len(order) > 150 else [], order[-150:]].astype(int)
