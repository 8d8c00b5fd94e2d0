"""The figures that sum a recording up, as a whole and by the hour."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ecgflow.analysis.clock import Start, clock_times, since_midnight
from ecgflow.analysis.episodes import KINDS
from ecgflow.analysis.measures import Measures, Unmeasured
from ecgflow.analysis.timeline import Timeline
from ecgflow.metrics.ec57 import CLASSES
from ecgflow.metrics.events import time_within

NO_ECG = Unmeasured("There is no readable ECG.")
_NO_RHYTHM = Unmeasured("The recording is too short, or has too few beats, to judge its rhythm.")
_HOUR_S = 3600


def figures(
    timeline: Timeline,
    episodes: pd.DataFrame,
    classes: Collection[str],
    span: tuple[float, float] | None = None,
) -> Measures:
    """Of a span, or of the whole. `classes` are those that a beat could have been given."""
    start, end = span or (0.0, timeline.duration_s)
    first, last = np.searchsorted(timeline.times, [start, end]).tolist()
    whole = np.array([[start, end]])
    readable_s, labels = time_within(whole, timeline.readable)[0], timeline.labels[first:last]
    counts = {
        name: np.sum(labels == name) if name in classes else _not_known(name) for name in CLASSES
    }
    af_s = None if timeline.af is None else time_within(whole, timeline.af)[0]
    no_af = NO_ECG if not readable_s else _NO_RHYTHM if af_s is None else None
    starting = episodes.loc[episodes["start_s"].between(start, end, "left"), "kind"]
    unknown = {kind: counts[kind[0].upper()] for kind in KINDS if kind[:2] in ("v_", "s_")}
    unknown = {kind: why for kind, why in unknown.items() if isinstance(why, Unmeasured)}
    if timeline.af is None and len(timeline.times):
        unknown["af"] = _NO_RHYTHM
    return {
        "readable_s": readable_s,
        "beats": len(labels),
        **_rates(timeline, first, last, has_ecg=readable_s > 0),
        "counts": counts,
        **{f"{name.lower()}_burden": _share(counts[name], len(labels)) for name in "SV"},
        "af_s": no_af or af_s,
        "af_burden": no_af or min(1.0, af_s / readable_s),
        "episodes": {kind: np.sum(starting == kind) for kind in KINDS} | unknown,
    }


def hours(
    timeline: Timeline, episodes: pd.DataFrame, classes: Collection[str], start: Start
) -> list[Measures]:
    """By the clock's hours, if the recording has a start. An episode counts where it begins."""
    first = _HOUR_S - since_midnight(start) % _HOUR_S
    edges = np.r_[0, np.arange(first, timeline.duration_s - 1e-6, _HOUR_S), timeline.duration_s]
    return [
        {"start_s": a, "end_s": b, "clock": clock, **figures(timeline, episodes, classes, (a, b))}
        for a, b, clock in zip(edges, edges[1:], clock_times(start, edges), strict=False)
    ]


def longest_interval(timeline: Timeline) -> Measures:
    keys = ("longest_rr_s", "longest_rr_at_s")
    if not np.isfinite(timeline.intervals).any():
        return dict.fromkeys(keys, _too_few(2))
    row = np.nanargmax(timeline.intervals)
    return dict(zip(keys, (timeline.intervals[row], timeline.times[row - 1]), strict=True))


def _rates(timeline: Timeline, first: int, end: int, has_ecg: bool) -> Measures:
    rates, mean = timeline.rates[first:end], timeline.mean_rate(first, end)
    measures: Measures = {"mean_hr_bpm": mean or (_too_few(2) if has_ecg else NO_ECG)}
    # Means that all share an interval have no range to speak of.
    fewest = timeline.definitions.rate_intervals
    why, has_range = (
        _too_few(2 * fewest + 1) if has_ecg else NO_ECG,
        np.isfinite(rates).sum() > fewest,
    )
    for name, choose in (("min", np.nanargmin), ("max", np.nanargmax)):
        row = first + choose(rates) if has_range else None
        measures[f"{name}_hr_bpm"] = why if row is None else timeline.rates[row]
        measures[f"{name}_hr_at_s"] = why if row is None else timeline.times[row - 1]
    return measures


def _share(count: int | Unmeasured, total: int) -> float | Unmeasured:
    return count if isinstance(count, Unmeasured) else count / total if total else NO_ECG


def _too_few(beats: int) -> Unmeasured:
    return Unmeasured(f"It takes {beats} readable beats in a row.")


def _not_known(name: str) -> Unmeasured:
    return Unmeasured(f"The model of beats has no class {name}.")
