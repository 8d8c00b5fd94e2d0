"""Targets for each sample. They would be as large as the store, so each batch makes its own."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.datasets.dataset import Recording
from ecgflow.preprocessing.windows import WindowSettings
from ecgflow.tasks.per_sample import Events, SampleTask


def true_events(
    recording: Recording, lead: str, task: SampleTask, settings: WindowSettings
) -> Events:
    """Within the recording's own start and end. `lead` is as in a table of windows."""
    own = recording.stretches_of(settings.named_leads or [lead])
    numbers = pd.Index(task.classes).get_indexer([label for *_, label in own]) + 1
    times = np.reshape([each[:2] for each in own], (-1, 2))
    first, last = recording.start_s, recording.end_s or np.inf
    inside = (times[:, 1] >= first) & (times[:, 0] < last)
    # By column, or each search in one would first copy it.
    kept = np.asfortranarray(times[inside].clip(first, last))
    return Events(kept, numbers[inside].astype(np.int64))


def stretches_digest(recordings: Sequence[Recording]) -> str:
    """Empty where there are none. A window's label does not show that one of them has moved."""
    own = [repr(each.stretches).encode() for each in recordings if each.stretches is not None]
    return hashlib.sha256(b"".join(own)).hexdigest() if own else ""


class SampleTargets:
    """Indexed with positions among `windows`, as an array of their targets would be."""

    def __init__(
        self,
        windows: pd.DataFrame,
        recordings: Sequence[Recording],
        task: SampleTask,
        settings: WindowSettings,
    ) -> None:
        named, keys = {each.name: each for each in recordings}, windows[["record", "lead"]]
        self._signal_of, signals = pd.MultiIndex.from_frame(keys).factorize()
        self._truths = [true_events(named[name], lead, task, settings) for name, lead in signals]
        self._starts, self._task, self._settings = windows["start"].to_numpy(), task, settings

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, positions: Any) -> NDArray[Any]:
        return np.stack([self._target(position) for position in positions])

    def _target(self, position: int) -> NDArray[Any]:
        truth, start = self._truths[self._signal_of[position]], int(self._starts[position])
        fs, length, reach = self._settings.fs, self._settings.length, self._task.reach_s
        low = np.searchsorted(truth.times[:, 1], start / fs - reach)
        high = np.searchsorted(truth.times[:, 0], (start + length) / fs + reach, "right")
        return self._task.window_target(truth.take(slice(low, high)), fs, start, length)
