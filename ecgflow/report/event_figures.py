"""Figures of a segmentation. `table` has rows of predictions.csv."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ecgflow.explain.examples import Windows
from ecgflow.io.gaps import runs_of
from ecgflow.io.leads import main_lead
from ecgflow.utils.drawing import (
    INK,
    PAGE,
    colour,
    colour_legend,
    ecg_grid,
    new_figure,
    one_panel,
    short,
)


@dataclass(frozen=True)
class Examples(Windows):
    labelled: NDArray[np.bool_]  # [window, sample]


def truth_above_prediction(
    examples: Examples, row: int, table: pd.DataFrame, classes: Sequence[str]
) -> Figure:
    lead, figure = main_lead(examples.leads[row].tolist()), new_figure(2.7, PAGE)
    signal, fs = examples.signal[row, lead], examples.fs[row]
    times = examples.start_s[row] + np.arange(len(signal)) / fs
    top, bottom = figure.subplots(2, sharex=True, sharey=True)
    panels = ((top, "Truth", "label", "true_"), (bottom, "Prediction", "predicted", ""))
    for axes, title, key, prefix in panels:
        axes.plot(times, signal, color=INK, linewidth=0.7)
        axes.set(ylabel=f"{title} (mV)", xlim=times[[0, -1]])
        ecg_grid(axes)
        for first, end in runs_of(~examples.labelled[row]):
            axes.axvspan(times[first], times[end - 1], fc="none", ec="0.8", hatch="///", lw=0)
        events = table[[f"{prefix}start_s", f"{prefix}end_s", key]].dropna()
        near = events[(events.iloc[:, 1] >= times[0]) & (events.iloc[:, 0] <= times[-1])]
        for start, end, name in near.itertuples(index=False):
            _draw_event(axes, start, end, classes.index(name))
    top.set_title(f"{short(examples.record[row], 40)}, lead {short(examples.leads[row, lead])}")
    bottom.set_xlabel("Time (s)")
    colour_legend(figure, classes, "s")
    return figure


def _draw_event(axes: Axes, start: float, end: float, number: int) -> None:
    if start == end:
        axes.axvline(start, color=colour(number), linewidth=1.5, zorder=0)
    else:
        axes.axvspan(start, end, color=colour(number), alpha=0.35, linewidth=0)


def timing_errors(
    table: pd.DataFrame, classes: Sequence[str], end: str, tolerance_s: float
) -> Figure:
    """`end` is start or end."""
    figure, axes = one_panel(xlabel=f"Found {end} less true {end} (ms)", ylabel="Events")
    errors = 1000 * (table[f"{end}_s"] - table[f"true_{end}_s"])
    reach = min(1000 * tolerance_s, max(10, 1.5 * np.nan_to_num(errors.abs().quantile(0.98))))
    for number, name in enumerate(classes):
        own = errors[table["label"] == name].dropna().clip(-reach, reach)
        axes.hist(own, 25, range=(-reach, reach), histtype="step", color=colour(number))
    colour_legend(figure, classes)
    return figure
