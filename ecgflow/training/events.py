"""Testing a segmentation as `predict` uses it: on unbroken stretches, and not window by window."""

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.sample_targets import true_events
from ecgflow.data.window_table import with_ids
from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError
from ecgflow.preprocessing.stitching import stitched
from ecgflow.tasks.base import NO_CLASS
from ecgflow.tasks.per_sample import SampleTask
from ecgflow.training.module import ECGModule
from ecgflow.utils.modes import evaluating


def tested_events(model: ECGModule, data: ECGDataModule, task: SampleTask) -> list[pd.DataFrame]:
    """On the first rank, each test signal's rows of predictions.csv. The ranks take turns."""
    named = {each.name: each for each in data.recordings}
    signals = list(enumerate(data.windows_in("test").groupby(["record", "lead"], observed=True)))

    def own_share() -> list[tuple[int, pd.DataFrame]]:
        with evaluating(model), evaluating(data.pipeline), torch.no_grad():
            return [
                (number, _of_signal(model, data, task, named[record], windows))
                for number, ((record, _), windows) in signals[data.ranks.rank :: data.ranks.count]
            ]

    tables = dict(each for part in data.ranks.to_first(data.ranks.own(own_share)) for each in part)
    return [tables[number] for number in sorted(tables)]


def _of_signal(
    model: ECGModule,
    data: ECGDataModule,
    task: SampleTask,
    recording: Recording,
    windows: pd.DataFrame,
) -> pd.DataFrame:
    def network(signals: NDArray[np.float32]) -> NDArray[np.float32]:
        with torch.autocast(model.device.type, enabled=False):
            logits = model(data.pipeline(torch.from_numpy(signals).to(model.device)))
        if not logits.isfinite().all():
            raise EcgflowError("The network gives NaN or infinity for some test windows.")
        return task.activate(logits).cpu().numpy()

    windows, settings = with_ids(windows.sort_values("start")), data.settings
    truth, starts = (
        true_events(recording, windows["lead"].iloc[0], task, settings),
        windows["start"],
    )
    read, parts = data.store.values.read_with_context, []
    for _, own in starts.groupby((starts.diff() > settings.length).cumsum()):
        signals = ((start, read(np.array([row]))[0][0]) for row, start in own.items())
        found = task.events(stitched(signals, network, data.batch_size), settings.fs)
        span = (own.iloc[0] / settings.fs, (own.iloc[-1] + settings.length) / settings.fs)
        parts.append(task.test_rows(truth, found, span))
    return _in_windows(pd.concat(parts, ignore_index=True), windows, settings.fs, task)


def _in_windows(
    events: pd.DataFrame, windows: pd.DataFrame, fs: float, task: SampleTask
) -> pd.DataFrame:
    """An event belongs to the window in which it starts. One with none has a row of its own."""
    onsets = events["true_start_s"].fillna(events["start_s"])
    at = (np.searchsorted(windows["start"] / fs, onsets, "right") - 1).clip(min=0)
    events = events.assign(window=windows["window"].to_numpy()[at]).iloc[np.argsort(onsets)]
    table = windows[["window", "record", "subject"]].merge(events, "left", "window")
    table = table.fillna({"label": NO_CLASS, "predicted": NO_CLASS})
    table.insert(table.columns.get_loc("predicted"), "head", task.network_head)
    return table
