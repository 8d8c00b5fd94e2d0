"""Episodes: the stretches of a recording that hold a finding."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.analysis.timeline import Timeline
from ecgflow.io.gaps import runs_of
from ecgflow.metrics import stretches
from ecgflow.metrics.events import Times

# Each kind, in the order of the report, and what it is called there.
KINDS = {
    "af": "Atrial fibrillation",
    "pause": "Pause",
    "v_run": "Ventricular run",
    "v_couplet": "Ventricular couplet",
    "v_bigeminy": "Ventricular bigeminy",
    "v_trigeminy": "Ventricular trigeminy",
    "s_run": "Supraventricular run",
    "bradycardia": "Bradycardia",
    "tachycardia": "Tachycardia",
    "noise": "Unreadable",
}
_FEWEST_INTERVALS = 3  # For the rate of a strip that is too short for the usual number.


def episodes_of(timeline: Timeline) -> pd.DataFrame:
    """In order of time. An episode of beats runs from its first beat to its last."""
    rows = [
        (kind, start, end, end - start, *_beats_and_rate(timeline, start, end))
        for kind, spans in _spans(timeline)
        for start, end in spans.tolist()
    ]
    columns = {"kind": object, "start_s": float, "end_s": float, "duration_s": float}
    columns |= {"beats": int, "mean_hr_bpm": float}
    table = pd.DataFrame(rows, columns=list(columns)).astype(columns)
    return table.sort_values("start_s", kind="stable", ignore_index=True)


def _spans(timeline: Timeline) -> Iterator[tuple[str, Times]]:
    rules, times = timeline.definitions, timeline.times
    yield "af", stretches.NONE if timeline.af is None else timeline.af
    ends = np.flatnonzero(timeline.intervals >= rules.pause_s - 1e-9)
    yield "pause", np.column_stack([times[ends - 1], times[ends]])
    # A pattern's V beats stand alone: none of them begins or ends a couplet.
    alone, cycles = "(?<!V)V(?!V)", f"{{{rules.pattern_beats - 1},}}"
    patterns = {
        "v_run": f"V{{{rules.v_run_beats},}}",
        "v_couplet": f"(?<!V)V{{2,{rules.v_run_beats - 1}}}(?!V)",
        "v_bigeminy": f"{alone}(?:[NSQ]{alone}){cycles}",
        "v_trigeminy": f"{alone}(?:[NSQ]{{2}}{alone}){cycles}",
        "s_run": f"S{{{rules.s_run_beats},}}",
    }
    # A space stands wherever an unreadable stretch lies between two beats.
    breaks = np.flatnonzero(np.isnan(timeline.intervals))
    text = "".join(np.insert(timeline.labels, breaks, " ").tolist())
    placed = np.insert(times, breaks, np.nan)
    for kind, pattern in patterns.items():
        found = [(each.start(), each.end() - 1) for each in re.finditer(pattern, text)]
        yield kind, placed[np.array(found, int).reshape(-1, 2)]
    rates = _rates(timeline)
    yield "bradycardia", _lasting(timeline, rates < rules.slow_bpm - 1e-9)
    yield "tachycardia", _lasting(timeline, rates > rules.fast_bpm + 1e-9)
    yield "noise", timeline.unreadable


def _rates(timeline: Timeline) -> NDArray[np.float64]:
    """Up to each readable stretch's ends, where the nearest whole mean stands in."""
    rates = timeline.rates.copy()
    for first, end in runs_of(np.isfinite(timeline.intervals)).tolist():
        if len(known := first + np.flatnonzero(np.isfinite(rates[first:end]))):
            rates[first : known[0]], rates[known[-1] : end] = rates[known[0]], rates[known[-1]]
        elif end - first >= _FEWEST_INTERVALS:
            rates[first:end] = timeline.mean_rate(first, end)
    return rates


def _lasting(timeline: Timeline, is_beyond: NDArray[np.bool_]) -> Times:
    rules, runs = timeline.definitions, runs_of(is_beyond)
    spans = timeline.times[runs - 1]
    is_long = stretches.lengths(spans) >= min(rules.rate_min_s, timeline.readable_s / 2)
    # One pause slows every mean that it is in, and is no bradycardia.
    fewest = min(rules.rate_intervals + 1, np.isfinite(timeline.intervals).sum())
    return spans[is_long & (runs[:, 1] - runs[:, 0] >= fewest)]


def _beats_and_rate(timeline: Timeline, start: float, end: float) -> tuple[int, float | None]:
    first, last = timeline.times.searchsorted(start), timeline.times.searchsorted(end, "right")
    return int(last - first), timeline.mean_rate(int(first) + 1, int(last))
