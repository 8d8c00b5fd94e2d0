"""Figures of single windows: errors, and explanations with their evidence."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ecgflow.explain import summary, wording
from ecgflow.explain.examples import Maps, Pictures
from ecgflow.explain.signal_panels import binned, frequency_axis, heat_map, stacked_traces, trace
from ecgflow.explain.wording import LOG_ODDS
from ecgflow.io.leads import main_lead
from ecgflow.utils.drawing import GREY, INK, PAGE, colour, new_figure, one_panel, short
from ecgflow.utils.numbers import chance

_FOR, _AGAINST = "#b2182b", "#2166ac"  # The ends of the colour map RdBu.
_WAVEFORM_BINS = 250
_TIME = "Time in the recording (s)"


def error(windows: Pictures, row: int, title: str) -> Figure:
    leads = windows.leads[row].tolist()
    taller = 0.22 * (len(leads) - 1)
    figure, main = new_figure(2.9 + taller), main_lead(leads)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(0.9 + taller, 1.35))
    heat_map(bottom, windows, row, windows.picture[row, main], cmap="magma")
    if len(leads) == 1:
        trace(top, windows, row, 0)
    else:
        stacked_traces(top, windows, row)
        bottom.set_title(f"Lead {short(leads[main])}")
    top.set_title(title)
    bottom.set_xlabel(_TIME)
    bottom.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure


def explanation(
    group: Maps, row: int, explainer: str, shares: Sequence[float], quantity: str
) -> Figure:
    """One window of `group` on the left, and on the right what the whole group says."""
    name, is_signal = str(group.explained[row]), group.has_times and not group.has_frequencies
    lead = int(np.abs(group.attribution[row]).sum((1, 2)).argmax())
    height, ratios = (3.4, (1, 1)) if is_signal else (5.0, (2, 3, 3))
    # Fixed margins: fitting six panels to their labels would take longer than drawing them.
    figure = Figure((PAGE, height))
    figure.subplots_adjust(0.09, 0.42 / height, 0.985, 1 - 0.25 / height, wspace=0.27, hspace=0.36)
    panels = figure.subplots(len(ratios), 2, width_ratios=(3, 1), height_ratios=ratios)
    left, right = panels.T
    for panel in left[0 if group.has_times else 1 : -1]:
        panel.sharex(left[-1])
        panel.tick_params(labelbottom=False)
    if is_signal:
        _along_waveform(left[0], left[1], group, row, lead)
    else:
        heat_map(left[1], group, row, group.picture[row, lead], cmap="magma")
        left[1].set_title("What the network saw")
        _attribution_map(left[2], group, row, lead)
    trace(left[0], group, row, lead)
    sure = f": the network gives it {chance(group.table()['probability'][row])}"
    left[0].set_title(f"{short(name)} in {short(group.record[row])}{sure * (quantity == LOG_ODDS)}")
    against = f", blue lowers {'them' if quantity == LOG_ODDS else 'it'}" * bool(
        (group.attribution[row, lead] < 0).any()
    )
    left[-1].set(
        title=f"{short(explainer)}: red raises its {quantity} of {short(name, 14)}{against}",
        xlabel=_TIME if group.has_times else "Column",
    )

    check = summary.checks(group, [name]).iloc[0]
    _evidence(right[0], check)
    _deletion(right[1], group, shares, quantity)
    if group.has_frequencies and np.ptp(group.fs) == 0:
        _frequency_profile(right[2], group, name)
    elif not is_signal:
        right[2].set_axis_off()
    return figure


def bands(table: pd.DataFrame, maps: Maps, classes: Sequence[str]) -> Figure:
    figure, axes = one_panel(0.9 + 0.32 * len(table))
    slowest, fastest = maps.frequency_hz[[maps.fs.argmin(), maps.fs.argmax()]]
    frequency_axis(axes, np.append(slowest, fastest[fastest > slowest[-1]]), "x")
    for row, band in enumerate(table.to_dict("records")):
        own = colour(classes.index(band["class"])) if band["deletion_passed"] else "0.8"
        axes.plot([band["low_hz_from"], band["high_hz_to"]], [row] * 2, color=own)
        axes.plot([band["low_hz"], band["high_hz"]], [row] * 2, c=own, lw=8, solid_capstyle="butt")
    axes.set_yticks(range(len(table)), [short(name, 16) for name in table["class"]])
    axes.set_ylim(len(table) - 0.5, -0.5)
    axes.grid(axis="x", color="0.92")
    if not table["deletion_passed"].all():
        axes.set_title("Grey: failed the deletion check")
    return figure


def around_the_beat(profiles: pd.DataFrame, beat_s: float) -> Figure:
    groups = list(profiles.groupby("class", sort=False))
    figure = new_figure(0.6 + 0.75 * len(groups), PAGE)
    panels = figure.subplots(len(groups), sharex=True, squeeze=False)[:, 0]
    for axes, (name, rows) in zip(panels, groups, strict=True):
        _signed_area(axes, rows["time_s"].to_numpy() - beat_s, rows["attribution"].to_numpy())
        axes.set(ylabel=short(name, 12), yticks=[])
    panels[-1].set_xlabel("Time from the beat (s)")
    return figure


def _limit(values: np.ndarray) -> float:
    """A few extreme cells would bleach the rest."""
    return float(np.quantile(np.abs(values), 0.998)) or float(np.abs(values).max()) or 1.0


def _attribution_map(axes: Axes, group: Maps, row: int, lead: int) -> None:
    values = group.attribution[row, lead]
    limit = _limit(values)
    mesh = heat_map(axes, group, row, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    bar = axes.figure.colorbar(mesh, cax=axes.inset_axes((1.008, 0, 0.014, 1)))
    bar.set_ticks([-limit, limit], labels=["\N{MINUS SIGN}", "+"])
    bar.ax.tick_params(length=0, pad=1)
    bar.ax.spines[:].set_visible(False)


def _along_waveform(top: Axes, bottom: Axes, group: Maps, row: int, lead: int) -> None:
    times, values = group.start_s[row] + group.time_s[row], group.attribution[row, lead, 0]
    _signed_area(bottom, times, values)
    bottom.set(ylabel="Attribution", yticks=[0])
    strip = binned(values, _WAVEFORM_BINS)[None]
    edges, limit = summary.cell_edges(binned(times, _WAVEFORM_BINS)), _limit(strip) * 1.6
    place = top.get_xaxis_transform()
    mesh = top.pcolormesh(edges, [0, 1], strip, cmap="RdBu_r", rasterized=True, transform=place)
    mesh.set_clim(-limit, limit)
    signal = group.signal[row, lead]
    top.set_ylim(signal.min() - 0.05 * np.ptp(signal), signal.max() + 0.05 * np.ptp(signal))


def _signed_area(axes: Axes, times: np.ndarray, values: np.ndarray) -> None:
    times, values = binned(times, _WAVEFORM_BINS), binned(values, _WAVEFORM_BINS)
    axes.fill_between(times, values.clip(min=0), color=_FOR, step="mid", linewidth=0)
    axes.fill_between(times, values.clip(max=0), color=_AGAINST, step="mid", linewidth=0)


def _evidence(axes: Axes, check: pd.Series) -> None:
    error, _, _, verdict = wording.check_cells(check)
    people = "1 subject" if check["subjects"] == 1 else f"{check['subjects']} subjects"
    lines = [
        "This window" if check["windows"] == 1 else f"{check['windows']} windows of {people}",
        f"Completeness error: {'n/a' if error == '-' else error}",
        f"Deletion check: {verdict}",
    ]
    axes.text(-0.3, 0.5, "\n".join(lines), va="center", linespacing=1.6, size=7.5)
    axes.set_axis_off()


def _deletion(axes: Axes, group: Maps, shares: Sequence[float], quantity: str) -> None:
    orders = np.concatenate([group.masked_top[:, None], group.masked_random], 1)
    top, *by_chance = (
        summary.subject_means(np.column_stack([group.output, masked]), group).mean(0)
        for masked in orders.swapaxes(0, 1)
    )
    hidden = [0, *shares]
    axes.plot(hidden, top, ".-", color=_FOR, label="top")
    axes.plot(hidden, np.mean(by_chance, 0), ".-", color=GREY, label="random")
    axes.fill_between(hidden, np.min(by_chance, 0), np.max(by_chance, 0), fc=GREY, alpha=0.3)
    axes.set(title="With regions hidden", ylabel=quantity.capitalize())
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, high - 1), high + 0.05)  # Or a change of nothing would fill the panel.
    axes.legend(handlelength=1)


def _frequency_profile(axes: Axes, group: Maps, name: str) -> None:
    profile, band = summary.profiles(group, [name]), summary.bands(group, [name]).iloc[0]
    frequencies = profile["frequency_hz"]
    frequency_axis(axes, group.frequency_hz[0], "y")
    axes.set_ylabel("")
    axes.axvline(0, color=GREY, linewidth=0.5)
    axes.fill_betweenx(frequencies, profile["from"], profile["to"], color=GREY, alpha=0.35, lw=0)
    axes.plot(profile["attribution"], frequencies, color=INK, linewidth=1)
    axes.set(title="No band", xlabel="Attribution")
    axes.xaxis.set_major_locator(MaxNLocator(2))
    if np.isfinite(band["low_hz"]):
        axes.axhspan(band["low_hz"], band["high_hz"], color=_FOR, alpha=0.15, linewidth=0)
        axes.set_title(f"{wording.band_cells(band)[0]} Hz")
