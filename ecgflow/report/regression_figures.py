"""Estimates against the truth. `table` has the rows of predictions.csv for one head and target."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ecgflow.utils.drawing import GREY, INK, colour, one_panel, short
from ecgflow.utils.numbers import amount


def scatter(table: pd.DataFrame, head: str, target: str) -> Figure:
    name = short(target)
    figure, axes = one_panel(3.1, title=short(head), xlabel=f"True {name}", ylabel="Estimate")
    _points(axes, table["label"], table["predicted"])
    ends = [function(table[["label", "predicted"]].to_numpy().flat) for function in (min, max)]
    axes.plot(ends, ends, ":", color=INK, linewidth=0.8)
    return figure


def bland_altman(table: pd.DataFrame, scores: Mapping[str, Any], head: str, target: str) -> Figure:
    mean = f"Mean of true and estimated {short(target)}"
    figure, axes = one_panel(3.1, title=short(head), xlabel=mean, ylabel="Estimate less truth")
    _points(axes, (table["label"] + table["predicted"]) / 2, table["predicted"] - table["label"])
    heights = [scores["bias"], *scores["limits"]]
    for height, style in zip(heights, ("-", "--", "--"), strict=True):
        axes.axhline(height, color=GREY, linestyle=style, linewidth=0.8)
    axes.secondary_yaxis("right").set_ticks(heights, [amount(height) for height in heights])
    return figure


def _points(axes: Axes, x: pd.Series, y: pd.Series) -> None:
    alpha = min(0.7, max(0.05, 20 / len(x) ** 0.6))
    axes.scatter(x, y, 10, color=colour(0), alpha=alpha, linewidths=0, rasterized=len(x) > 2000)
