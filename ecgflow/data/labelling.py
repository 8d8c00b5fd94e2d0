"""Where a recording's windows lie, and which label each one has."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ecgflow.datasets.dataset import Recording
from ecgflow.io.stream import Stream
from ecgflow.preprocessing.context.attaching import with_context
from ecgflow.preprocessing.detection.finding import Found
from ecgflow.preprocessing.windows import Windows, WindowSettings, cut_windows
from ecgflow.tasks.base import NO_CLASS, joined, numbers_as_label

UNLABELLED = ""


class Labelling:
    """Of one recording, or of those of its leads that are cut together.

    Attributes:
        whole: The label of all its windows, if they have one.
        without_a_window: How many of its beats or stretches were too near an end, or too short.
    """

    def __init__(
        self, recording: Recording, stream: Stream, settings: WindowSettings, found: Found | None
    ) -> None:
        self._found = found
        self.recording, self.stream, self.settings = recording, stream, settings
        self.whole, self.without_a_window = recording.label, 0
        if recording.labels is not None:
            self.whole = joined(recording.labels)
        elif recording.values is not None:
            self.whole = numbers_as_label(recording.values)
        self._stretches = cache(self._stretches_in_samples)

    def windows(self) -> Iterator[Windows]:
        recording, stream, settings = self.recording, self.stream, self.settings
        span = (recording.start_s, recording.end_s)
        if recording.beats is not None:
            beats = np.fromiter(recording.beats, np.int64)
            cut = self._around(beats[[label is not None for label in recording.beats.values()]])
        elif recording.stretches is not None and not settings.covering:
            cut = self._within_stretches()
        else:
            cut = cut_windows(stream, settings, *span)
        return with_context(cut, stream, settings, span, self._found)

    def labels(self, windows: Windows, leads: Sequence[str]) -> NDArray[np.str_]:
        """For the signal that has these leads."""
        if (beats := self.recording.beats) is not None:
            assert windows.beats is not None
            return np.array([beats[at] for at in windows.beats.tolist()])
        if self.whole:
            return np.array([self.whole] * len(windows.starts))
        if not self.settings.covering:
            starts, _, names = self._stretches(tuple(self.stream.leads), windows.fs)
            return names[np.searchsorted(starts, windows.starts, "right") - 1]
        starts, ends, names = self._stretches(tuple(leads), windows.fs)
        lows = np.searchsorted(np.maximum(ends, starts + 1), windows.starts, "right")
        highs = np.searchsorted(starts, windows.starts + self.settings.length)
        inside = (set(names[low:high].tolist()) for low, high in zip(lows, highs, strict=True))
        return np.array([joined(each - {NO_CLASS}) if each else UNLABELLED for each in inside])

    def _around(self, beats: NDArray[np.int64]) -> Iterator[Windows]:
        start_s, end_s, times = (
            self.recording.start_s,
            self.recording.end_s,
            beats / self.stream.fs,
        )
        self.without_a_window = int(((times >= start_s) & (times < (end_s or np.inf))).sum())
        for windows in cut_windows(self.stream, self.settings, start_s, end_s, beats):
            self.without_a_window = max(0, self.without_a_window - len(windows.starts))
            yield windows

    def _within_stretches(self) -> Iterator[Windows]:
        first, last = self.recording.start_s, self.recording.end_s or np.inf
        for start, end, _ in self.recording.stretches_of(self.stream.leads):
            if (start := max(start, first)) < (end := min(end, last)):
                cut = cut_windows(self.stream, self.settings, start, end)
                begun = list(itertools.islice(cut, 1))
                self.without_a_window += not begun
                yield from itertools.chain(begun, cut)

    def _stretches_in_samples(
        self, leads: tuple[str, ...], fs: float
    ) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.str_]]:
        own = self.recording.stretches_of(leads)
        starts, ends = np.rint(np.reshape([each[:2] for each in own], (-1, 2)).T * fs).astype(int)
        return starts, ends, np.array([label for *_, label in own], str)
