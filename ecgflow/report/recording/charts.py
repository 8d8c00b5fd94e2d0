"""The charts that can be zoomed: the rate with its episodes, and the Poincaré plot."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from bokeh.embed import json_item
from bokeh.layouts import column
from bokeh.models import DatetimeTickFormatter, Range1d
from bokeh.plotting import figure
from bokeh.resources import Resources

from ecgflow.analysis.episodes import KINDS
from ecgflow.analysis.result import Result
from ecgflow.analysis.timeline import Timeline
from ecgflow.report.recording.phrases import offset_s

COLOURS = {"N": "#3d4852", "S": "#0072b2", "V": "#c8102e", "F": "#a05fb4", "Q": "#00875f"}
_OF_KIND = {"af": "#e69f00", "noise": "#8a939b", "pause": "#111111", "bradycardia": "#56b4e9"}
_OF_KIND |= {"tachycardia": "#d55e00", "s_run": COLOURS["S"]}
_EACH_BEAT_S = 3 * 3600  # Of a longer recording, the rate is drawn as a band.
_DAY_MS = 86_400_000  # Past it, a midnight is named by its day.
_BINS, _MOST_MARKS, _CELL_MS = 6000, 8000, 4
_MARGIN_PX, _WIDTH_PX = 150, 780  # Together with the tools, as wide as a strip.

_TICKS: dict[str, Any] = {
    **dict.fromkeys(("milliseconds", "seconds", "minsec", "minutes"), "%H:%M:%S"),
    **dict.fromkeys(("hourmin", "hours"), "%H:%M"),
    **dict.fromkeys(("days", "months", "years"), "day %e"),
    "context": None,
}


@cache
def bokeh_script() -> str:
    return "\n".join(Resources("inline", components=["bokeh"], log_level="warn").js_raw)


def charts(result: Result) -> dict[str, Any]:
    """By the id of the element that each goes into."""
    if not np.isfinite(result.timeline.intervals).any():
        return {}
    drawn = {"rate-chart": _over_time(result), "poincare": _poincare(result.timeline)}
    return {name: json_item(chart) for name, chart in drawn.items() if chart}


def _figure(**options: Any) -> Any:
    chart = figure(**options)
    chart.toolbar.logo = None
    chart.toolbar.stylesheets = ["@media print { :host { visibility: hidden; } }"]
    chart.axis.axis_label_text_font_style = "normal"
    chart.grid.grid_line_color = "#e8ebee"
    return chart


def _over_time(result: Result) -> Any:
    """Its x is in ms from the midnight before the start, so that Bokeh shows times of day."""
    timeline, offset = result.timeline, offset_s(result.summary)

    def x(seconds: Any) -> Any:
        return 1000 * (offset + np.asarray(seconds, float))

    low, high = x([0, timeline.duration_s])
    shared = {
        "x_range": Range1d(low, high, bounds=(low, high)),
        "x_axis_type": "datetime",
        "frame_width": _WIDTH_PX,
        "min_border_left": _MARGIN_PX,
        "min_border_right": 40,
    }
    instant = 60 / timeline.intervals
    is_detailed = timeline.duration_s <= _EACH_BEAT_S
    rates = timeline.rates if np.isfinite(timeline.rates).any() else instant
    top = np.nanmax(np.r_[rates, np.nanquantile(instant, 0.995) if is_detailed else 0])
    top = 20 * np.ceil(np.clip(top + 10, 120, 320) / 20)
    tools = {"tools": "xbox_zoom,xpan,reset", "active_drag": "xbox_zoom"}
    chart = _figure(name="rate", frame_height=190, y_range=(0, top), **tools, **shared)
    chart.yaxis.axis_label = "Beats a minute"
    for kind in ("af", "noise"):
        own = result.episodes[result.episodes["kind"] == kind]
        left, right = x(own["start_s"]), x(own["end_s"])
        chart.quad(
            left=left,
            right=right,
            bottom=0,
            top=top,
            fill_color=_OF_KIND[kind],
            fill_alpha=0.2,
            line_color=None,
        )
    if is_detailed:
        size = 6 if len(instant) < 200 else 2.5
        for label, colour in COLOURS.items():
            own = (timeline.labels == label) & np.isfinite(instant)
            dots = x(timeline.times[own]), instant[own].clip(max=top).astype("f4")
            chart.scatter(
                *dots,
                size=size,
                fill_color=colour,
                fill_alpha=0.4 if label == "N" and size < 6 else 0.8,
                line_color=None,
            )
        chart.line(x(timeline.times), timeline.rates.astype("f4"), color="#111111")
    else:
        width_s = timeline.duration_s / _BINS
        bins = (
            pd.Series(timeline.rates).groupby(timeline.times // width_s).agg(["min", "mean", "max"])
        )
        bins, at = (
            bins.reindex(np.arange(_BINS)).astype("f4"),
            x((np.arange(_BINS) + 0.5) * width_s),
        )
        chart.segment(at, bins["min"].to_numpy(), at, bins["max"].to_numpy(), color="#aab4be")
        chart.line(at, bins["mean"].to_numpy(), color="#111111")
    lanes = _lanes(result, x, shared)
    for each in filter(None, (chart, lanes)):
        each.xaxis.formatter = DatetimeTickFormatter(
            boundary_scaling=bool(high > _DAY_MS), **_TICKS
        )
    (lanes or chart).xaxis.axis_label = (
        "Time of day" if result.summary["start"] else "Time since the start"
    )
    chart.xaxis.visible = lanes is None
    return column(*filter(None, (chart, lanes)))


def _lanes(result: Result, x: Any, shared: dict[str, Any]) -> Any:
    """A row for each kind of episode that occurs, and for single ectopic beats."""
    timeline, rows = result.timeline, {}
    for kind, title in KINDS.items():
        own = result.episodes.loc[result.episodes["kind"] == kind, ["start_s", "end_s"]]
        rows[title] = own.to_numpy(), _OF_KIND.get(kind, COLOURS["V"])
    for label in "VS":
        times = timeline.times[timeline.labels == label]
        # Of many, those that would be drawn on top of each other are left out.
        times = times[np.unique(times // (timeline.duration_s / _MOST_MARKS), True)[1]]
        rows[f"{label} beats"] = np.column_stack([times, times]), COLOURS[label]
    if not (rows := {title: own for title, own in rows.items() if len(own[0])}):
        return None
    chart = _figure(
        name="lanes",
        frame_height=17 * len(rows),
        y_range=[*rows][::-1],
        tools="xbox_zoom",
        toolbar_location=None,
        **shared,
    )
    for title, (spans, colour) in rows.items():
        edges = {"left": x(spans[:, 0]), "right": x(spans[:, 1])}
        chart.hbar(**edges, y=[title] * len(spans), height=0.65, color=colour)
    chart.ygrid.visible = False
    return chart


def _poincare(timeline: Timeline) -> Any:
    """Each interval against the one before, in the colour of the beat between the two."""
    pairs = 1000 * np.column_stack([timeline.intervals[:-1], timeline.intervals[1:]])
    if not (is_known := np.isfinite(pairs).all(1)).any():
        return None
    reach = (0, 250 * np.ceil(np.clip(np.quantile(pairs[is_known], 0.999) + 100, 1500, 4000) / 250))
    size = {"frame_width": 330, "frame_height": 330, "x_range": reach, "y_range": reach}
    chart = _figure(**size, tools="box_zoom,pan,reset", active_drag="box_zoom")
    chart.xaxis.axis_label, chart.yaxis.axis_label = "Interval before (ms)", "Interval after (ms)"
    chart.line(reach, reach, color="#c4cad0")
    cell = _CELL_MS * (1 if len(pairs) < 20_000 else 2)
    for label, colour in COLOURS.items():
        own = pairs[is_known & (timeline.labels[:-1] == label)].clip(max=reach[1])
        cells, counts = np.unique(np.rint(own / cell) * cell, axis=0, return_counts=True)
        # As dark as so many faint dots on top of each other would be.
        faint = np.clip(300 / (is_known.sum() + 1) ** 0.75, 0.2, 0.8)
        chart.scatter(
            *cells.T.astype("f4"),
            size=6 if len(pairs) < 200 else 3,
            fill_color=colour,
            fill_alpha=(1 - (1 - faint) ** counts).astype("f4"),
            line_color=None,
        )
    return chart
