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
    floored_log,
    mean_of_others,
    size,
    unit,
    widths_of,
)
from ecgflow.preprocessing.context.intervals import Series, rr_features, running, shifted
from ecgflow.preprocessing.context.look_alikes import look_alike_features
from ecgflow.preprocessing.context.runs import run_features

_NEIGHBOURS = 8


def beat_series_features(
    signal: NDArray[np.float32], fs: float, times: Series
) -> NDArray[np.float32]:
    """[beat, feature]: first those that the leads share, and then those of each lead."""
    beats = AlignedBeats(signal, fs, times)
    of_leads = [*_complexes(beats), *_t_waves(beats), *_p_waves(beats)]
    company, of_company = look_alike_features(beats)
    shared = [rr_features(beats.times), *_rhythm(beats), *run_features(beats.before), *company]
    waves = np.concatenate([beats.waves[..., ::2], beats.usual[..., ::2]], 2)
    each = np.concatenate([np.stack([*of_leads, *of_company], 2), waves], 2)
    return np.hstack([np.column_stack(shared), each.reshape(len(times), -1)], dtype=np.float32)


def _floor(values: Waves) -> Waves:
    """What noise alone does here."""
    return np.stack([percentile_filter(lead, 30, 15, mode="reflect") for lead in values.T], 1)


def _nearby(values: Waves, count: int) -> Waves:
    return np.stack([median_filter(lead, count, mode="reflect") for lead in values.T], 1)


def _rhythm(beats: AlignedBeats) -> list[Series]:
    before, after, local = beats.before, beats.after, beats.local
    around = [n for n in range(-_NEIGHBOURS, _NEIGHBOURS + 1) if n]
    oddness, count = floored_log(beats.oddness, 0.1), len(before)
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


def _differences(waves: Waves, template: Waves) -> list[Waves]:
    apart = floored_log(distance(waves, template))
    return [
        apart,
        apart - (floor := _floor(apart)),
        floor,
        floored_log(1 - dot(unit(waves), unit(template)), 0.01),
        floored_log(size(waves) / (size(template) + 0.05)),
    ]


def _complexes(beats: AlignedBeats) -> list[Waves]:
    own, usual = beats.complexes, centred(beats.usual[..., QRS])
    dominant, rows = centred(beats.dominant[:, QRS]), np.arange(len(own))
    widths, usual_widths = widths_of(own), widths_of(usual)
    outside = np.concatenate([beats.waves[..., : QRS.start], beats.waves[..., QRS.stop :]], 2)
    tremor = floored_log(np.abs(np.diff(outside, 2)).mean(2), 3e-4)
    nearest = [distance(own[(rows + n).clip(0, rows[-1])], own) for n in (-1, 1)]
    return [
        *_differences(own, usual),
        *_differences(np.diff(own), np.diff(usual)),
        *(floored_log(distance(each, dominant)) for each in (own, usual)),
        *widths,
        *(mine - theirs for mine, theirs in zip(widths, usual_widths, strict=True)),
        *map(floored_log, nearest),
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
    early = floored_log(size(centred((beats.waves - beats.usual)[..., : QRS.start])))
    return [
        *_differences(own, usual),
        floored_log(size(own - usual)),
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
    of_record = [size(forms.mean(0)), np.median(likeness[slow], 0), floored_log(size(sinus))]
    return [
        *(size(each) for each in (nearby, close)),
        *(to_nearby, to_nearby - _nearby(to_nearby, 21), dot(forms, unit(close))),
        *_differences(waves, mean_of_others(waves, timely, 21, sinus, 0.5))[:3],
        floored_log(distance(waves, sinus)),
        floored_log(size(waves)),
        *(shifted(likeness, n) for n in (0, 1, -1)),
        *(_nearby(likeness, count) for count in (5, 21)),
        *(np.broadcast_to(value, likeness.shape) for value in of_record),
    ]
