"""Figures of training and of test scores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from sklearn.metrics import precision_recall_curve, roc_curve

from ecgflow.metrics.names import SHOWN
from ecgflow.tasks.base import Task
from ecgflow.tasks.classification import Classification
from ecgflow.utils.drawing import COLUMN, GREY, INK, colour, colour_legend, one_panel, short

_UNIT: dict[str, Any] = {"xlim": (-0.02, 1.02), "ylim": (-0.02, 1.02)}
_NAMED_ROWS = 40
_COLOURED_SETS = 6


def measure_name(measure: str) -> str:
    name = SHOWN[measure].name if measure in SHOWN else measure
    return name[0].upper() + name[1:]


def training_curves(logs: Sequence[pd.DataFrame], measure: str, kept: Sequence[int]) -> Figure:
    figure, axes = one_panel(xlabel="Epoch", ylabel=measure_name(measure))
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
    """Of a classification two scores, and otherwise the task's first."""
    figure, axes = one_panel(1.2 + 0.3 * len(names), width)
    metrics = [metric for metric in SHOWN if all(metric in scores for scores in rows)]
    metrics = metrics[: 1 + ("accuracy" in metrics)]
    for number, metric in enumerate(metrics):
        for row, scores in enumerate(rows):
            height = row + 0.3 * number - 0.15 * (len(metrics) - 1)
            if interval := scores["intervals"][metric]:
                axes.plot(interval, [height] * 2, color=colour(number))
            axes.plot(scores[metric], height, "o", color=colour(number), markersize=4)
    axes.set_yticks(range(len(names)), [short(name, int(width * 7.5)) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)
    if all(SHOWN[metric].is_share for metric in metrics):
        axes.set_xlim(0, 1.02)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="x", color="0.92")
    colour_legend(figure, [SHOWN[metric].name for metric in metrics] or ["no common score"], "o")
    return figure


def confusion(counts: Sequence[Any], classes: Sequence[str], head: str) -> Figure:
    figure, axes = one_panel(3.0, title=short(head), xlabel="Predicted", ylabel="True")
    matrix, names = np.array(counts), [short(name, 14) for name in classes]
    _shaded_counts(axes, matrix, _shares(matrix), names, names)
    return figure


def outcomes(counts: Sequence[Any], classes: Sequence[str], head: str) -> Figure:
    """`counts` is [class, has it, was called it]."""
    figure, axes = one_panel(min(9, 1.3 + 0.28 * len(classes)), title=short(head))
    matrix, names = np.array(counts), [short(name, 14) for name in classes]
    cells, shares = (each.reshape(-1, 4)[:, ::-1] for each in (matrix, _shares(matrix)))
    _shaded_counts(axes, cells, shares, names, ["found", "missed", "false alarm", "ruled out"])
    return figure


def _shares(counts: np.ndarray) -> np.ndarray:
    return counts / np.maximum(counts.sum(-1, keepdims=True), 1)


def _shaded_counts(
    axes: Axes, counts: np.ndarray, shares: np.ndarray, rows: Sequence[str], columns: Sequence[str]
) -> None:
    axes.pcolormesh(shares, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=0.5)
    size = min(8, 48 / len(columns))
    for (row, column), count in np.ndenumerate(counts if len(columns) <= 15 else []):
        ink = "white" if shares[row, column] > 0.55 else INK
        axes.text(column + 0.5, row + 0.5, str(count), ha="center", va="center", c=ink, size=size)
    crowded = max(map(len, columns)) * len(columns) > 30
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if crowded else {}
    axes.set_xticks(np.arange(len(columns)) + 0.5, columns, **slant)
    axes.set_yticks(np.arange(len(rows)) + 0.5, rows)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def ranking_curves(
    table: pd.DataFrame, task: Task, scores: Mapping[str, Any], head: str, kind: str
) -> Figure:
    """`kind` is roc or pr."""
    labels = (
        ("False positive rate", "Sensitivity") if kind == "roc" else ("Sensitivity", "Precision")
    )
    figure, axes = one_panel(3.1, title=short(head), xlabel=labels[0], ylabel=labels[1], **_UNIT)
    if kind == "roc":
        axes.plot([0, 1], [0, 1], ":", color=GREY)
    legend, members = [], task.members(table["label"])
    for number, (name, of_class) in enumerate(scores["per_class"].items()):
        area = of_class[f"{kind}_auc"]
        legend.append(f"{short(name, 14)} ({'none' if area is None else f'{area:.2f}'})")
        if area is None:
            continue
        truth, chances = members[:, number], table[f"p_{name}"]
        if kind == "roc":
            axes.plot(*roc_curve(truth, chances)[:2], color=colour(number))
        else:
            precision, recall, _ = precision_recall_curve(truth, chances)
            axes.step(recall, precision, where="post", color=colour(number))
    colour_legend(figure, legend)
    return figure


def calibration(tables: Mapping[str, pd.DataFrame], task: Classification) -> Figure:
    figure, axes = one_panel(3.1, xlabel="Confidence", ylabel="Accuracy", **_UNIT)
    axes.plot([0, 1], [0, 1], ":", color=GREY)
    legend = []
    for number, (head, table) in enumerate(tables.items()):
        chances = table[task.output_columns].to_numpy()
        bins = task.reliability(chances, task.targets(table["label"]))
        axes.plot(bins.confidence, bins.accuracy, color=colour(number), linewidth=0.8)
        sizes = 6 + 90 * bins.share
        axes.scatter(bins.confidence, bins.accuracy, sizes, color=colour(number), clip_on=False)
        legend.append(f"{short(head, 16)} (error {bins.error:.2f})")
    colour_legend(figure, legend)
    return figure


def _colour_groups(labels: pd.Series, task: Task) -> tuple[np.ndarray, Sequence[str]]:
    """Each row's group, and their names. Rare sets of classes share one."""
    if labels.isin(task.classes).all():
        return pd.Index(task.classes).get_indexer(labels), task.classes
    common = labels.value_counts().index[:_COLOURED_SETS]
    numbers = common.get_indexer(labels)
    others = ["others"] if (numbers < 0).any() else []
    return np.where(numbers < 0, len(common), numbers), [*common, *others]


def per_subject(table: pd.DataFrame, task: Task) -> Figure:
    """`table` has a row for each subject and class, the worst first."""
    named = len(table) <= _NAMED_ROWS
    figure, axes = one_panel(1.1 + 0.14 * len(table) if named else 3.2, xlim=(-0.04, 1.04))
    numbers, names = _colour_groups(table["label"], task)
    colours = [colour(number) for number in numbers]
    axes.scatter(table["accuracy"], range(len(table)), 18 if named else 8, colours, zorder=2)
    if named:
        axes.set_yticks(range(len(table)), [short(name) for name in table["subject"]], size=7)
        axes.grid(axis="y", color="0.92")
    else:
        axes.set_ylabel("Subjects, in order")
    axes.set(xlabel="Windows classified correctly", ylim=(len(table) - 0.3, -0.7))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    colour_legend(figure, names, "o")
    return figure


def embedding(points: pd.DataFrame, task: Task | None) -> Figure:
    """Coloured by class, or without `task` by subject."""
    figure, axes = one_panel(3.1, title="By class" if task else "By subject", xticks=[], yticks=[])
    numbers, names = (
        _colour_groups(points["label"], task) if task else pd.factorize(points["subject"])
    )
    wrong = (points["label"] != points["predicted"]).to_numpy()
    for marker, rows in (("o", ~wrong), ("x", wrong)):
        colours = [colour(number) for number in numbers[rows]]
        edge = 0.8 if marker == "x" else 0
        axes.scatter(points["x"][rows], points["y"][rows], 12, colours, marker=marker, lw=edge)
    axes.spines[:].set(visible=True, color="0.85")
    axes.set_box_aspect(0.8)
    axes.set_anchor("N")
    if task:
        colour_legend(figure, names, "o")
    return figure
