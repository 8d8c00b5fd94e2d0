"""Figures of training and of test scores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from sklearn.metrics import precision_recall_curve, roc_curve

from ecgflow.metrics.calibration import reliability
from ecgflow.report.drawing import COLUMN, GREY, INK, colour, colour_legend, one_panel, short

_UNIT: dict[str, Any] = {"xlim": (-0.02, 1.02), "ylim": (-0.02, 1.02)}
_NAMED_ROWS = 40


def training_curves(logs: Sequence[pd.DataFrame], measure: str, kept: Sequence[int]) -> Figure:
    figure, axes = one_panel(xlabel="Epoch", ylabel=measure.replace("_", " ").capitalize())
    stages = [s for s in ("train", "val") if all(f"{s}_{measure}" in log for log in logs)]
    for log in logs:
        for number, stage in enumerate(stages):
            values = log.groupby("epoch")[f"{stage}_{measure}"].last().dropna()
            axes.plot(values, color=colour(number), marker="." if len(values) <= 30 else None)
    for epoch in kept:
        axes.axvline(epoch, color=GREY, linestyle=":", zorder=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    colour_legend(figure, [{"train": "training", "val": "validation"}[stage] for stage in stages])
    return figure


def scores_with_intervals(
    names: Sequence[str], rows: Sequence[Mapping[str, Any]], width: float = COLUMN
) -> Figure:
    figure, axes = one_panel(1.2 + 0.3 * len(names), width, xlim=(0, 1.02))
    for number, metric in enumerate(("accuracy", "balanced_accuracy")):
        for row, scores in enumerate(rows):
            height = row + 0.3 * number - 0.15
            if interval := scores["intervals"][metric]:
                axes.plot(interval, [height] * 2, color=colour(number))
            axes.plot(scores[metric], height, "o", color=colour(number), markersize=4)
    axes.set_yticks(range(len(names)), [short(name, int(width * 7.5)) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="x", color="0.92")
    colour_legend(figure, ["accuracy", "balanced accuracy"], "o")
    return figure


def confusion(counts: Sequence[Sequence[int]], classes: Sequence[str], head: str) -> Figure:
    figure, axes = one_panel(3.0, title=short(head), xlabel="Predicted", ylabel="True")
    matrix, names = np.array(counts), [short(name, 14) for name in classes]
    shares = matrix / np.maximum(matrix.sum(1, keepdims=True), 1)
    axes.pcolormesh(shares, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=0.5)
    size = min(8, 48 / len(classes))
    for (row, column), count in np.ndenumerate(matrix if len(classes) <= 15 else []):
        ink = "white" if shares[row, column] > 0.55 else INK
        axes.text(column + 0.5, row + 0.5, str(count), ha="center", va="center", c=ink, size=size)
    crowded = max(map(len, names)) * len(names) > 30
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
    axes.set_xticks(np.arange(len(names)) + 0.5, names, **slant)
    axes.set_yticks(np.arange(len(names)) + 0.5, names)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return figure


def ranking_curves(table: pd.DataFrame, scores: Mapping[str, Any], head: str, kind: str) -> Figure:
    """`kind` is roc or pr."""
    labels = (
        ("False positive rate", "Sensitivity") if kind == "roc" else ("Sensitivity", "Precision")
    )
    figure, axes = one_panel(3.1, title=short(head), xlabel=labels[0], ylabel=labels[1], **_UNIT)
    if kind == "roc":
        axes.plot([0, 1], [0, 1], ":", color=GREY)
    legend = []
    for number, (name, of_class) in enumerate(scores["per_class"].items()):
        area = of_class[f"{kind}_auc"]
        legend.append(f"{short(name, 14)} ({'none' if area is None else f'{area:.2f}'})")
        if area is None:
            continue
        truth, chances = table["label"] == name, table[f"p_{name}"]
        if kind == "roc":
            axes.plot(*roc_curve(truth, chances)[:2], color=colour(number))
        else:
            precision, recall, _ = precision_recall_curve(truth, chances)
            axes.step(recall, precision, where="post", color=colour(number))
    colour_legend(figure, legend)
    return figure


def calibration(tables: Mapping[str, pd.DataFrame]) -> Figure:
    figure, axes = one_panel(3.1, xlabel="Confidence", ylabel="Accuracy", **_UNIT)
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    legend = []
    for number, (head, table) in enumerate(tables.items()):
        confidence = table.filter(regex="^p_").max(axis=1).to_numpy()
        bins = reliability(confidence, (table["label"] == table["predicted"]).to_numpy())
        axes.plot(bins.confidence, bins.accuracy, color=colour(number), linewidth=0.8)
        sizes = 6 + 90 * bins.share
        axes.scatter(bins.confidence, bins.accuracy, sizes, color=colour(number), clip_on=False)
        legend.append(f"{short(head, 16)} (error {bins.error:.2f})")
    colour_legend(figure, legend)
    return figure


def per_subject(table: pd.DataFrame, classes: Sequence[str]) -> Figure:
    """`table` has a row for each subject and class, the worst first."""
    named = len(table) <= _NAMED_ROWS
    figure, axes = one_panel(1.1 + 0.14 * len(table) if named else 3.2, xlim=(-0.04, 1.04))
    colours = [colour(classes.index(label)) for label in table["label"]]
    axes.scatter(table["accuracy"], range(len(table)), 18 if named else 8, colours, zorder=2)
    if named:
        axes.set_yticks(range(len(table)), [short(name) for name in table["subject"]], size=7)
        axes.grid(axis="y", color="0.92")
    else:
        axes.set_ylabel("Subjects, in order")
    axes.set(xlabel="Windows classified correctly", ylim=(len(table) - 0.3, -0.7))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    colour_legend(figure, classes, "o")
    return figure


def embedding(points: pd.DataFrame, classes: Sequence[str] | None) -> Figure:
    """Coloured by class, or without `classes` by subject."""
    figure, axes = one_panel(
        3.1, title="By class" if classes else "By subject", xticks=[], yticks=[]
    )
    numbers = pd.Index(classes).get_indexer(points["label"]) if classes else None
    numbers = pd.factorize(points["subject"])[0] if numbers is None else numbers
    wrong = (points["label"] != points["predicted"]).to_numpy()
    for marker, rows in (("o", ~wrong), ("x", wrong)):
        colours = [colour(number) for number in numbers[rows]]
        edge = 0.8 if marker == "x" else 0
        axes.scatter(points["x"][rows], points["y"][rows], 12, colours, marker=marker, lw=edge)
    axes.spines[:].set(visible=True, color="0.85")
    axes.set_box_aspect(0.8)
    axes.set_anchor("N")
    if classes:
        colour_legend(figure, classes, "o")
    return figure
