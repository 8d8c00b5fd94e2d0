"""Compare `ecgflow.analyze` with annotations, and print the tables of docs/analysis-results.md.

python benchmarks/analysis.py
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import neurokit2
import numpy as np
import pandas as pd
import wfdb
from held_out import Case, beat_labels, cases, share, show, svdb, with_interval

import ecgflow
from ecgflow.analysis.definitions import Definitions
from ecgflow.analysis.episodes import KINDS, episodes_of
from ecgflow.analysis.measures import as_json
from ecgflow.analysis.summary import figures
from ecgflow.analysis.timeline import Timeline
from ecgflow.metrics import ec57, stretches
from ecgflow.metrics.events import time_within
from ecgflow.utils.files import data_root
from ecgflow.workflows.analyze import Analysis

CLASS_OF = {symbol: name for name, symbols in ec57.CLASSES.items() for symbol in symbols}
LIBRARY = {"sdnn_ms": "HRV_SDNN", "rmssd_ms": "HRV_RMSSD", "pnn50_percent": "HRV_pNN50"}
FIGURES = {
    "Mean rate, bpm": ("mean_hr_bpm", 1),
    "Lowest rate, bpm": ("min_hr_bpm", 1),
    "Highest rate, bpm": ("max_hr_bpm", 1),
    "Beats": ("beats", 1),
    "S beats": ("S", 1),
    "V beats": ("V", 1),
    "S burden, %": ("s_burden", 100),
    "V burden, %": ("v_burden", 100),
    "AF burden, %": ("af_burden", 100),
    "SDNN, ms": ("sdnn_ms", 1),
    "RMSSD, ms": ("rmssd_ms", 1),
    "pNN50, %": ("pnn50_percent", 1),
}


class Compared(NamedTuple):
    case: Case
    found: Analysis
    true_figures: dict[str, float | None]
    true_episodes: pd.DataFrame


def compared(case: Case) -> Compared:
    """The reference is the same definitions on the annotated beats, and NeuroKit2's variability."""
    truth, labels = case.truth, np.array([CLASS_OF[symbol] for symbol in case.truth.symbols])
    # Nobody marks beats in ventricular flutter. Only mitdb marks fibrillation.
    af = truth.during(ec57.AF) if case.name.startswith("mitdb") else None
    timeline = Timeline(truth.times, labels, case.span[1], truth.during(ec57.VF), af, Definitions())
    episodes = episodes_of(timeline)
    true = as_json(figures(timeline, episodes, ec57.CLASSES))[0]
    is_sinus = (labels == "N") & ~timeline.in_af
    is_normal = is_sinus & np.roll(is_sinus, 1) & np.isfinite(timeline.intervals)
    true |= true["counts"] | by_library(timeline.times[is_normal], timeline.intervals[is_normal])
    return Compared(case, ecgflow.analyze(case.record), true, episodes)


def by_library(times: np.ndarray, intervals: np.ndarray) -> dict[str, float | None]:
    if len(times) < 50:
        return dict.fromkeys(LIBRARY)
    # Rounded, or floats decide whether a difference of exactly 50 ms counts.
    given = {"RRI": np.round(1000 * intervals * 2**20) / 2**20, "RRI_Time": times}
    with warnings.catch_warnings(action="ignore"):  # Of its other figures.
        found = neurokit2.hrv_time(given)
    return {key: float(found[name][0]) for key, name in LIBRARY.items()}


def figure_errors(own: list[Compared], key: str, factor: float) -> list[str]:
    summaries = (each.found.summary for each in own)
    pairs = [
        (each.true_figures[key], (summary | summary["counts"])[key])
        for each, summary in zip(own, summaries, strict=True)
    ]
    true, found = factor * np.array(pairs, float).T
    if not (known := np.isfinite(true + found)).any():
        return ["", "", ""]
    errors = np.abs(found - true)[known]
    return [f"{x:,.1f}" for x in (true[known].mean(), np.median(errors), errors.max())]


def episode_scores(own: list[Compared], kind: str) -> list[str]:
    """An episode is found by any overlap with one of its kind."""
    counts = np.zeros(4, int)
    for each in own:
        if kind == "af" and each.true_figures["af_burden"] is None:
            return ["", "", ""]
        true, found = (
            table.loc[table["kind"] == kind, ["start_s", "end_s"]].to_numpy()
            for table in (each.true_episodes, each.found.episodes)
        )
        hits = [
            time_within(a, stretches.joined(b)) > 0.1 for a, b in ((true, found), (found, true))
        ]
        counts += [hits[0].sum(), len(true), hits[1].sum(), len(found)]
    return [f"{counts[1]:,}", f"{counts[0]:,}", f"{counts[3] - counts[2]:,}"]


def same_intervals(own: list[Compared]) -> Iterator[list[str]]:
    """The largest difference from NeuroKit2, when it is given our normal intervals."""
    differences = []
    for each in own:
        beats, summary = each.found.beats.query("nn"), each.found.summary
        theirs = by_library(beats["time_s"].to_numpy(), beats["rr_ms"].to_numpy() / 1000)
        if None not in theirs.values() and summary["rmssd_ms"]:
            differences.append([abs(summary[key] - theirs[key]) for key in LIBRARY])
    yield [str(len(differences)), *(f"{x:.3f}" for x in np.max(differences, 0))]


def reviewed(each: Compared) -> pd.DataFrame:
    """A simulated review: each group gets its exemplar's true label, through `corrections`."""
    beats, truth = each.found.beats, each.case.truth
    true = np.array([*(CLASS_OF[symbol] for symbol in truth.symbols), "X"])
    beats["true"] = true[ec57.matched(beats["time_s"].to_numpy(), truth.times)]
    of_group = beats[beats["exemplar"]].set_index("cluster")["true"]
    corrections = dict(zip(beats["sample"], beats["cluster"].map(of_group), strict=True))
    return ecgflow.analyze(each.case.record, corrections).beats


def review_scores(own: list[Compared]) -> Iterator[list[str]]:
    for name, tables in (
        ("The model alone", [each.found.beats for each in own]),
        ("After the simulated review", [reviewed(each) for each in own]),
    ):
        counts = [e.case.counts(beat_labels(table)) for e, table in zip(own, tables, strict=True)]
        scores = (with_interval([each[key] for each in counts]) for key in "SV")
        yield [name, share(each["N"] for each in counts), *scores]


def usual_beats() -> Iterator[list[object]]:
    """Against the medians of the cardiologists' marks in lead II."""
    rows = []
    for case in cases("ludb", "ii", "test"):
        marks = wfdb.rdann(str(data_root() / case.name), "ii")
        text, times = "".join(marks.symbol), 1000 * marks.sample / case.record.fs
        true = {
            key: [
                times[at + last] - times[at] for at in range(len(text)) if text.startswith(form, at)
            ]
            for key, form, last in (("pr", "(p)(N", 3), ("qrs", "(N)", 2), ("qt", "(N)(t)", 5))
        }
        summary = ecgflow.analyze(case.record).summary
        rows += [
            (k, np.median(own) if own else None, summary[f"{k}_ms"]) for k, own in true.items()
        ]
    table = pd.DataFrame(rows, columns=["key", "true", "found"]).astype(
        {"true": float, "found": float}
    )
    for key, own in table.groupby("key", sort=False):
        errors, is_marked = (own["found"] - own["true"]).dropna(), own["true"].notna()
        counts = [is_marked.sum(), len(errors), (own["found"].notna() & ~is_marked).sum()]
        sizes = (errors.mean(), errors.abs().mean(), errors.abs().max())
        yield [key.upper(), *counts, *(f"{x:.1f}" for x in sizes)]


def main() -> None:
    held_out = [compared(case) for case in svdb()]
    unseen = held_out + [compared(case) for case in cases("stdb")]
    seen = [compared(case) for case in cases("mitdb")]
    show(
        [
            "Figure",
            *(
                f"{who}: {x}"
                for who in ("Unseen", "mitdb")
                for x in ("mean", "median error", "largest")
            ),
        ],
        (
            [name, *figure_errors(unseen, *own), *figure_errors(seen, *own)]
            for name, own in FIGURES.items()
        ),
    )
    show(
        [
            "Episode",
            *(f"{who}: {x}" for who in ("Unseen", "mitdb") for x in ("true", "found", "false")),
        ],
        (
            [name, *episode_scores(unseen, kind), *episode_scores(seen, kind)]
            for kind, name in KINDS.items()
            if kind != "noise"
        ),
    )
    show(["Records", "SDNN, ms", "RMSSD, ms", "pNN50, %"], same_intervals(unseen + seen))
    show(
        [
            "Interval",
            "Marked in",
            "Measured in",
            "Measured, but not marked",
            "Bias",
            "Mean error",
            "Largest",
        ],
        usual_beats(),
    )
    show(["Labels", "F1 N", "F1 S", "F1 V"], review_scores(held_out))


if __name__ == "__main__":
    main()
