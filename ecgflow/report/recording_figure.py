"""A stretch of a recording: every lead's trace, and the scalogram of one."""

import math
from functools import partial
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.explain.signal_panels import binned, frequency_axis
from ecgflow.explain.summary import cell_edges
from ecgflow.io.gaps import fill_gaps, runs_of
from ecgflow.io.leads import main_lead
from ecgflow.io.stream import Stream
from ecgflow.transforms.cwt import CWT
from ecgflow.utils.drawing import INK, PAGE, new_figure, save_figure, short

_USUAL_S, _MOST_SAMPLES, _FEWEST_SAMPLES, _MOST_LEADS = 10, 300_000, 16, 16
_SHOWN_HZ, _COLUMNS = (0.5, 60), 1400
_FORMATS = (".png", ".pdf", ".svg")


def save_recording_figure(stream: Stream, start_s: float, end_s: float | None, path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise EcgflowError(f"A plot's file must end in {', '.join(_FORMATS)}, and not be {path}.")
    duration = stream.samples / stream.fs
    if end_s is None:
        end_s = start_s + min(_USUAL_S, _MOST_SAMPLES / stream.fs)
    end_s = min(end_s, duration)
    if not (start_s >= 0 and _FEWEST_SAMPLES <= (end_s - start_s) * stream.fs <= _MOST_SAMPLES + 1):
        raise EcgflowError(
            f"A plot shows from {_FEWEST_SAMPLES} to {_MOST_SAMPLES:,} samples, which is up to "
            f"{_MOST_SAMPLES / stream.fs:g} s. Choose --start and --end within {duration:g} s."
        )
    if len(stream.leads) > _MOST_LEADS:
        raise EcgflowError(f"A plot shows up to {_MOST_LEADS} leads. Choose some with --lead A,B.")
    first = round(start_s * stream.fs)
    save_figure(partial(_draw, stream, first, stream.read(first, round(end_s * stream.fs))), path)


def _draw(stream: Stream, first: int, signals: NDArray[np.float32]) -> Figure:
    fs, count = stream.fs, len(signals)
    height = 1.1 if count <= 3 else 0.55
    figure = new_figure(2.3 + height * count, PAGE)
    *traces, bottom = figure.subplots(
        count + 1, sharex=True, height_ratios=[height] * count + [1.7]
    )
    times = (first + np.arange(signals.shape[1])) / fs
    for axes, lead, signal in zip(traces, stream.leads, signals, strict=True):
        axes.plot(times, signal, color=INK, linewidth=0.7 if times[-1] - times[0] < 30 else 0.3)
        axes.set_ylabel(short(lead, 8))
        for begin, end in runs_of(np.isnan(signal))[:200]:
            axes.axvspan((first + begin - 1) / fs, (first + end) / fs, color="#f4c7b8", lw=0.5)
    gaps = ", with missing samples shaded" * bool(np.isnan(signals).any())
    traces[0].set_title(f"{short(stream.name, 50)}, {fs:g} Hz, in mV{gaps}")

    row, high = main_lead(stream.leads), min(_SHOWN_HZ[1], 0.368 * fs)
    low = min(max(_SHOWN_HZ[0], 3 * fs / len(times)), high / 2)
    frequencies = np.geomspace(low, high, math.ceil(10 * math.log2(high / low)))
    filled, in_long_gap = fill_gaps(signals[row], fs)
    scalogram = CWT(fs, frequencies=frequencies.tolist())(torch.from_numpy(filled)[None, None])
    values = binned(np.where(in_long_gap, np.nan, scalogram[0, 0].numpy()), _COLUMNS)
    frequency_axis(bottom, frequencies, "y")
    columns = cell_edges(binned(times, _COLUMNS))
    bottom.pcolormesh(columns, cell_edges(frequencies), values, cmap="magma", rasterized=True)
    title = f"Scalogram of {short(stream.leads[row])}"
    bottom.set(title=title, xlabel="Time (s)", xlim=times[[0, -1]], ylim=(low, high))
    return figure
