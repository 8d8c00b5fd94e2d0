"""PR, QRS and QT of a recording's usual beat, from a model of waves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.analysis.measures import Measures, Unmeasured
from ecgflow.analysis.timeline import Timeline
from ecgflow.errors import collected_warnings
from ecgflow.inference.model import StoredModel
from ecgflow.inference.predictor import model_rows
from ecgflow.io.stream import Stream
from ecgflow.metrics import stretches
from ecgflow.metrics.events import Times

KEYS = ("pr_ms", "qrs_ms", "qt_ms", "qtc_ms")
_EXCERPT_S, _EXCERPTS = 10.0, 60
_FEWEST_BEATS, _USUAL_SHARE = 3, 0.5
_NEAR_S = 0.05  # How far outside its complex a beat's mark may lie.
_MISSING_MS = 100  # What a missing wave counts for, in choosing the most typical beat.
_LONGEST_PR_S, _LONGEST_QT_S = 0.5, 0.8


def usual_beat(timeline: Timeline, stream: Stream, model: StoredModel) -> Measures:
    """Medians over beats of the commonest class, N or Q, between two of their own kind.

    They are taken from excerpts that are spread evenly over the readable time.
    """
    label = max("NQ", key=lambda name: np.sum(timeline.labels == name))
    is_own = timeline.labels == label
    is_linked = is_own & np.roll(is_own, 1) & np.isfinite(timeline.intervals)
    is_calm = is_linked & np.roll(is_linked, -1)
    # In bigeminy there are no others.
    is_usual = (
        is_calm if is_calm.sum() >= _FEWEST_BEATS else is_own & np.isfinite(timeline.intervals)
    )
    measured = [np.empty((0, 5))]
    for span in _excerpts(timeline.readable, model.description.window_s or 0):
        rows = np.flatnonzero(is_usual & stretches.inside(timeline.times, span[None] + [0.3, -0.5]))
        if len(rows):
            with collected_warnings():  # Of unreadable windows, which then give no waves.
                waves = pd.concat(model_rows(model, model.head(None), stream, None, tuple(span)))
            measured.append(_of_beats(timeline, rows, waves))
    onsets, (pr, qrs, qt, qtc) = np.vstack(measured)[:, 0], 1000 * np.vstack(measured)[:, 1:].T
    about: Measures = {"class": label, "lead": stream.leads[0], "measured": len(qrs)}
    if len(qrs) < _FEWEST_BEATS:
        why = Unmeasured(f"The waves of fewer than {_FEWEST_BEATS} usual beats were found.")
        return dict.fromkeys(KEYS, why) | {"usual_beat": about | {"example_s": why}}
    table = pd.DataFrame({"pr": pr, "qrs": qrs, "qt": qt}).replace(np.inf, np.nan)
    about["example_s"] = onsets[
        (table - table.median()).abs().fillna(_MISSING_MS).sum(axis=1).argmin()
    ]
    no_p = "Most beats have no P wave that could be found."
    if timeline.in_af[is_usual].mean() > _USUAL_SHARE:
        no_p = "Most beats lie in fibrillation, which has no P waves."
    no_t = "Most beats have no T wave that could be found."
    outside_af = pr[~np.isinf(pr)]
    return {
        "pr_ms": Unmeasured("The usual beat is paced.")
        if label == "Q"
        else _median(outside_af, no_p),
        "qrs_ms": np.median(qrs),
        "qt_ms": _median(qt, no_t),
        "qtc_ms": _median(qtc, no_t),
        "usual_beat": about,
    }


def _excerpts(readable: Times, shortest_s: float) -> Iterator[NDArray[np.float64]]:
    length_s = max(_EXCERPT_S, shortest_s)
    every = [
        (start, min(start + length_s, end))
        for first, end in readable.tolist()
        for start in np.arange(first, max(first + 1e-6, end - length_s + 1e-6), length_s)
    ]
    chosen = np.linspace(0, len(every) - 1, min(len(every), _EXCERPTS)).round().astype(int)
    return (np.array(every[row]) for row in chosen)


def _of_beats(
    timeline: Timeline, rows: NDArray[np.int64], waves: pd.DataFrame
) -> NDArray[np.float64]:
    """The onset, PR, QRS, QT and QTc of each complex. In fibrillation PR is infinite."""
    names, (starts, ends) = waves["predicted"].tolist(), waves[["start_s", "end_s"]].to_numpy().T
    found = []
    for row in rows.tolist():
        time = timeline.times[row]
        own = np.flatnonzero((starts - _NEAR_S <= time) & (time <= ends + _NEAR_S)).tolist()
        if (at := next((n for n in own if names[n] == "QRS"), None)) is None:
            continue
        pr = starts[at] - starts[at - 1] if at and names[at - 1] == "P" else np.nan
        qt = ends[at + 1] - starts[at] if names[at + 1 : at + 2] == ["T"] else np.nan
        pr, qt = (pr if pr < _LONGEST_PR_S else np.nan), (qt if qt < _LONGEST_QT_S else np.nan)
        # QT follows the rate of some beats, and not the last interval alone.
        interval = (
            60 / rate if np.isfinite(rate := timeline.rates[row]) else timeline.intervals[row]
        )
        found.append(
            (
                starts[at],
                np.inf if timeline.in_af[row] else pr,
                ends[at] - starts[at],
                qt,
                qt / np.cbrt(interval),
            )
        )
    return np.array(found).reshape(-1, 5)


def _median(values: NDArray[np.float64], why_not: str) -> float | Unmeasured:
    known = values[np.isfinite(values)]
    is_usual = len(known) >= max(_FEWEST_BEATS, _USUAL_SHARE * len(values))
    return float(np.median(known)) if is_usual else Unmeasured(why_not)
