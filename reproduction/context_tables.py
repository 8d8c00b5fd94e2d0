"""Rewrite the tables of beats-aami.yaml and rhythm.yaml in docs/results.md.

python reproduction/context_tables.py FOLDER [PAGE]
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pages import Table, metrics_of, rewrite_page

from ecgflow.metrics.bootstrap import (
    QUANTILES,
    confusions_by_subject,
    resampled,
    scores_of,
)

SEEDS = (0, 1, 2)
BEATS, RHYTHMS = pd.Index(["N", "S", "V", "F"]), pd.Index(["ARR", "CHF", "NSR"])
SCORES = ["F1 N", "F1 S", "F1 V", "F1 F", "Mean of N, S and V"]
PUBLISHED = ["Zahid, Kiranyaz and Gabbouj (2023)", "0.992", "0.823", "0.952", "", "0.922"]
VARIANTS = {
    "as-it-is": "`beats-aami.yaml`",
    "no-variations": "No variations",
    "one-lead": "The main lead alone",
    "no-context": "No context",
}
RHYTHM_ROWS = {
    ("as-it-is", "logistic"): "`rhythm.yaml`",
    ("as-it-is", "softmax"): "Its network, without the head",
    ("waveform-alone", "logistic"): "Waveform alone",
    ("intervals-alone", "logistic"): "Intervals alone",
}

Counts = NDArray[np.int64]


def predictions(run: Path, head: str = "softmax") -> pd.DataFrame:
    metrics_of(run)
    rows = pd.read_csv(run / "predictions.csv")
    return rows[rows["head"] == head]


def confusions(rows: pd.DataFrame, classes: pd.Index = BEATS, unit: str = "subject") -> Counts:
    codes = (classes.get_indexer(rows[column]) for column in ("label", "predicted"))
    return confusions_by_subject(*codes, rows[unit], len(classes))


def f1s(counts: NDArray[np.number]) -> NDArray[np.float64]:
    """Of each class, and then the mean of the first three. A class without beats has NaN."""
    support, hits = counts.sum(-1), np.diagonal(counts, axis1=-2, axis2=-1)
    each = 2 * hits / np.where(support > 0, support + counts.sum(-2), np.nan)
    return np.concatenate([each, each[..., :3].mean(-1, keepdims=True)], -1)


def figure(score: float, resamples: NDArray[np.float64] | None = None, sign: str = "") -> str:
    if np.isnan(score):
        return ""
    if resamples is None:
        return f"{score:.3f}"
    low, high = np.nanquantile(resamples, QUANTILES)
    return f"{score:{sign}.3f} ({low:{sign}.3f} to {high:{sign}.3f})"


def over_seeds(runs: list[pd.DataFrame]) -> list[str]:
    """Every seed's model gets the same resamples of the subjects."""
    each = [confusions(rows) for rows in runs]
    scores = np.mean([f1s(counts.sum(0)) for counts in each], 0)
    return [*map(figure, scores, np.mean([f1s(resampled(counts)) for counts in each], 0).T)]


def ds2(runs: list[pd.DataFrame]) -> Table:
    table = [["DS2", *SCORES]]
    for seed, rows in zip(SEEDS, runs, strict=True):
        table.append([f"Seed {seed}", *map(figure, f1s(confusions(rows).sum(0)))])
    table.append(["**Mean of the seeds**", *over_seeds(runs)])
    for record in ("202", "232"):
        others = [rows[rows["record"] != f"mitdb/{record}"] for rows in runs]
        table.append([f"Without record {record}", *over_seeds(others)])
    return [*table, PUBLISHED]


def ds2_records(runs: list[pd.DataFrame]) -> Table:
    each = np.array([confusions(rows, unit="record") for rows in runs])
    names, scores, counts = np.unique(runs[0]["record"]), f1s(each).mean(0), each.mean(0)
    table = [["Record", "N", "S", "V", *SCORES[:3], "False S", "False V"]]
    for name, own, confusion in zip(names, scores, counts, strict=True):
        false = (confusion.sum(0) - confusion.diagonal())[1:3]
        beats = [f"{count:,.0f}" for count in (*confusion.sum(1)[:3], *false)]
        table.append([name.removeprefix("mitdb/"), *beats[:3], *map(figure, own[:3]), *beats[3:]])
    return table


def ablation(sweep: Path) -> Table:
    each = {name: confusions(predictions(sweep / f"variant={name}")) for name in VARIANTS}
    means = {name: (f1s(c.sum(0))[-1], f1s(resampled(c))[:, -1]) for name, c in each.items()}
    table = [["Within DS1", *SCORES, "Change"]]
    for name, counts in each.items():
        change = (own - base for own, base in zip(means[name], means["as-it-is"], strict=True))
        told = "" if name == "as-it-is" else figure(*change, sign="+")
        table.append([VARIANTS[name], *map(figure, f1s(counts.sum(0))), told])
    return table


def decided(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each subject, as metrics.json's `per_subject` judges them."""
    means = rows.groupby(["subject", "label"])[[f"p_{name}" for name in RHYTHMS]].mean()
    return means.assign(predicted=RHYTHMS[means.to_numpy().argmax(1)]).reset_index()


def rhythm(sweep: Path) -> Iterator[Table]:
    scores = [["Five folds", "Balanced accuracy (95% interval)", "Each seed", *RHYTHMS, "Windows"]]
    errors = [["Five folds", "Subjects misjudged with at least two of the seeds"]]
    for (variant, head), name in RHYTHM_ROWS.items():
        cells = [sweep / f"seed_everything={seed},variant={variant}" for seed in SEEDS]
        subjects = [decided(predictions(cell, head)) for cell in cells]
        each = [confusions(rows, RHYTHMS) for rows in subjects]
        seeds = [float(scores_of(counts.sum(0))["balanced_accuracy"]) for counts in each]
        resamples = [scores_of(resampled(counts))["balanced_accuracy"] for counts in each]
        total = np.sum(each, (0, 1))
        windows = [metrics_of(cell)["heads"][head]["balanced_accuracy"] for cell in cells]
        scores.append(
            [
                *(name, figure(np.mean(seeds), np.mean(resamples, 0))),
                ", ".join(map(figure, seeds)),
                *map(figure, [*total.diagonal() / total.sum(1), np.mean(windows)]),
            ]
        )
        wrong = pd.concat(subjects).query("label != predicted").groupby("subject")["predicted"]
        often = wrong.agg(lambda calls: calls.mode()[0])[wrong.size() > 1]
        calls = (f"As {call}: {', '.join(own.index)}." for call, own in often.groupby(often))
        errors.append([name, " ".join(calls).replace("mitdb/", "").replace("chfdb/", "")])
    yield from (scores, errors)


def tables(folder: Path) -> list[Table]:
    runs = [predictions(folder / "beats-aami" / f"seed-{seed}") for seed in SEEDS]
    beats = [ds2(runs), ds2_records(runs), ablation(folder / "beats-ablation")]
    return [*beats, *rhythm(folder / "rhythm")]


if __name__ == "__main__":
    rewrite_page(__doc__, tables)
