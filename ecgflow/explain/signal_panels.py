"""Panels with time along them: a trace, a scalogram, a map of attributions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter
from numpy.typing import NDArray

from ecgflow.explain.examples import Pictures
from ecgflow.explain.summary import cell_edges
from ecgflow.utils.drawing import INK, ecg_grid, short

_MOST_COLUMNS = 600


def trace(axes: Axes, windows: Pictures, row: int, lead: int) -> None:
    signal = windows.signal[row, lead]
    times = windows.start_s[row] + np.arange(len(signal)) / windows.fs[row]
    axes.plot(times, signal, color=INK, linewidth=0.8 if len(signal) < 5000 else 0.2)
    axes.set(ylabel=f"{short(windows.leads[row, lead], 8)} (mV)", xlim=(times[0], times[-1]))
    ecg_grid(axes)


def stacked_traces(axes: Axes, windows: Pictures, row: int) -> None:
    """Every lead on one scale, the first on top."""
    signals = windows.signal[row] - np.median(windows.signal[row], 1, keepdims=True)
    times = windows.start_s[row] + np.arange(signals.shape[1]) / windows.fs[row]
    apart = float(f"{np.quantile(np.ptp(signals, axis=1), 0.75):.1g}") or 1.0
    levels = -apart * np.arange(len(signals))
    axes.plot(times, signals.T + levels, color=INK, linewidth=0.4)
    axes.set_yticks(levels, [short(lead, 8) for lead in windows.leads[row]], size=7)
    axes.set(ylabel=f"{apart:g} mV apart", xlim=(times[0], times[-1]), ymargin=0.01)
    ecg_grid(axes)


def heat_map(
    axes: Axes, windows: Pictures, row: int, values: NDArray[np.float32], **style: Any
) -> QuadMesh:
    """`values` is [row, column] on the window's grid."""
    times, frequencies = windows.start_s[row] + windows.time_s[row], windows.frequency_hz[row]
    if windows.has_frequencies:
        frequency_axis(axes, frequencies, "y")
    else:
        times, frequencies = (np.arange(side, dtype=float) for side in values.shape[::-1])
        axes.set_ylabel("Row")
    times, values = binned(times, _MOST_COLUMNS), binned(values, _MOST_COLUMNS)
    rows = _frequency_edges(frequencies) if windows.has_frequencies else _outer_edges(frequencies)
    return axes.pcolormesh(_outer_edges(times), rows, values, rasterized=True, **style)


def frequency_axis(axes: Axes, frequencies: NDArray[np.float64], which: str) -> None:
    """Logarithmic where the rows are, so that each gets the room that it had for the network."""
    steps, axis = np.diff(frequencies), getattr(axes, f"{which}axis")
    if frequencies[0] > 0 and len(steps) and steps.max() > 1.5 * steps.min():
        axes.set(**{f"{which}scale": "log"})
        axis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=20))
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ends = _frequency_edges(frequencies)[[0, -1]]
    axes.set(**{f"{which}label": "Frequency (Hz)", f"{which}lim": tuple(ends)})


def binned(values: NDArray[Any], most: int) -> NDArray[Any]:
    """Means along the last axis, where a figure could not show every value."""
    starts = np.arange(0, values.shape[-1], -(-values.shape[-1] // most))
    return np.add.reduceat(values, starts, -1) / np.diff(starts, append=values.shape[-1])


def _frequency_edges(frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
    return _outer_edges(frequencies).clip(min=frequencies[0] / 2)


def _outer_edges(centres: NDArray[np.float64]) -> NDArray[np.float64]:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    edges = cell_edges(centres)
    edges[[0, -1]] += edges[[0, -1]] - edges[[1, -2]]
    return edges
