"""Giving windows their context. Training and prediction both come here."""

from collections.abc import Iterable, Iterator
from functools import cache, cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from ecgflow.io.stream import Stream
from ecgflow.metrics.events import time_within
from ecgflow.preprocessing.context.atrial import atrial_features
from ecgflow.preprocessing.context.beat_series import beat_series_features
from ecgflow.preprocessing.context.dominant_beat import dominant_beat_features
from ecgflow.preprocessing.context.intervals import rr_features
from ecgflow.preprocessing.context.kinds import FEWEST_BEATS, WIDTHS, ContextName, context_width
from ecgflow.preprocessing.context.rhythm_series import RhythmSeries
from ecgflow.preprocessing.context.variability import SPAN_S, hrv_features
from ecgflow.preprocessing.detection.finding import Found, find_beats
from ecgflow.preprocessing.windows import Windows, WindowSettings

Span = tuple[float, float | None]  # In seconds. None is the record's end.

_PART_S = 1800  # A day's recording has no one rhythm, and no one dominant beat.
_MARGIN_S = SPAN_S / 2 + 10
_HRV_STEP_S = 10


def with_context(
    cut: Iterable[Windows],
    stream: Stream,
    settings: WindowSettings,
    span: Span,
    found: Found | None,
) -> Iterator[Windows]:
    """From the beats within `span`, which are found if need be. With too few, none is readable."""
    source = _Source(stream, span, found, settings.detector)
    for windows in cut:
        if settings.context:
            columns = [source.features(name, windows) for name in settings.context]
            context = np.hstack(columns, dtype=np.float32)
            readable = windows.readable & np.isfinite(context).all(1, keepdims=True)
            if windows.beats is None and "rhythm-series" in settings.context:
                readable &= source.unreadable_share(windows)[:, None] < 0.5
            windows = windows._replace(context=context, readable=readable)
        yield windows


def context_reach(stream: Stream, start_s: float, end_s: float | None) -> Span:
    """Where the beats lie that give a stretch the context that it has in the whole record."""
    edges = _part_edges(0, stream.samples / stream.fs)
    first, last = _parts_at(edges, np.array([start_s - 1, (end_s or np.inf) + 1]))
    return max(0, edges[first] - SPAN_S), edges[last + 1] + SPAN_S


def _part_edges(start_s: float, end_s: float) -> NDArray[np.float64]:
    return np.linspace(start_s, end_s, max(1, round((end_s - start_s) / _PART_S)) + 1)


def _parts_at(edges: NDArray[np.float64], times: NDArray[np.float64]) -> NDArray[np.int64]:
    return np.searchsorted(edges[1:-1], times, "right")


class _Source:
    def __init__(self, stream: Stream, span: Span, found: Found | None, detector: str) -> None:
        self._stream, self._given, self._detector = stream, found, detector
        self._start, self._end = span[0], min(span[1] or np.inf, stream.samples / stream.fs)
        self._edges = _part_edges(self._start, self._end)
        # Windows come in order, and a day's features would fill the memory.
        self._of_part, self._rhythm_of = lru_cache(8)(self._part), lru_cache(2)(self._rhythm)
        self._hrv_from = cache(self._hrv)

    @cached_property
    def _found(self) -> Found:
        return self._given or find_beats(self._stream, self._detector, self._start, self._end)

    def unreadable_share(self, windows: Windows) -> NDArray[np.float64]:
        edges = (windows.starts[:, None] + [0, windows.signals.shape[2]]) / windows.fs
        edges = edges.clip(max=self._end)
        return time_within(edges, self._found.unreadable / self._stream.fs) / np.diff(edges)[:, 0]

    @cached_property
    def _times(self) -> NDArray[np.float64]:
        times = np.unique(self._found.beats) / self._stream.fs
        # Rounding to a model's rate can bring a beat just outside into the span.
        return times[(times > self._start - 0.1) & (times < self._end + 0.1)]

    def features(self, name: ContextName, windows: Windows) -> NDArray[np.floating]:
        half_s = windows.signals.shape[2] / 2 / windows.fs
        middles = (windows.starts + windows.signals.shape[2] / 2) / windows.fs
        if name == "rhythm-series":
            return self._series_around(middles, half_s)
        if name == "hrv":
            starts = np.rint((middles - SPAN_S / 2) / _HRV_STEP_S) * _HRV_STEP_S
            starts = starts.clip(max=self._end - SPAN_S).clip(min=self._start)
            return np.array([self._hrv_from(start) for start in starts.tolist()])
        assert windows.beats is not None
        times = windows.beats / self._stream.fs
        parts = _parts_at(self._edges, times)
        found = np.full((len(times), context_width([name], len(self._stream.leads))), np.nan, "f4")
        for part in np.unique(parts).tolist():
            known, features = self._of_part(name, part)
            rows = (parts == part) & np.isin(times, known)
            if len(known):
                found[rows] = features[np.searchsorted(known, times[rows])]
        return found

    def _series_around(self, middles: NDArray[np.float64], half_s: float) -> NDArray[np.float32]:
        parts = _parts_at(self._edges, middles)
        series = np.empty((len(middles), WIDTHS["rhythm-series"][0]), np.float32)
        for part in np.unique(parts).tolist():
            (offset_s, own), rows = self._rhythm_of(part), parts == part
            series[rows] = own.around(middles[rows] - offset_s, half_s) if own else np.nan
        return series

    def _between(self, start_s: float, end_s: float) -> NDArray[np.float64]:
        times = self._times[slice(*np.searchsorted(self._times, [start_s, end_s]))]
        return times if len(times) >= FEWEST_BEATS else times[:0]

    def _hrv(self, start_s: float) -> NDArray[np.float64]:
        times = self._between(start_s, start_s + SPAN_S)
        return hrv_features(times) if len(times) else np.full(WIDTHS["hrv"][0], np.nan)

    def _of(self, part: int) -> tuple[NDArray[np.float64], int, int]:
        """The times of its beats, and the samples that hold them."""
        times = self._between(self._edges[part] - _MARGIN_S, self._edges[part + 1] + _MARGIN_S)
        if not len(times):
            return times, 0, 0
        return (
            times,
            max(0, int((times[0] - 2) * self._stream.fs)),
            int((times[-1] + 2) * self._stream.fs),
        )

    def _rhythm(self, part: int) -> tuple[float, RhythmSeries | None]:
        (times, first, end), fs = self._of(part), self._stream.fs
        if not len(times):
            return 0, None
        return first / fs, RhythmSeries(self._stream.read(first, end), fs, times - first / fs)

    def _part(
        self, name: ContextName, part: int
    ) -> tuple[NDArray[np.float64], NDArray[np.float32]]:
        """The times of its beats and their features."""
        times, first, end = self._of(part)
        if not len(times):
            return times, np.empty(0, np.float32)
        if name == "rr":
            return times, rr_features(times).astype(np.float32)
        fs = self._stream.fs
        within = (times - first / fs).clip(min=0)
        if name == "beat-series":
            return times, beat_series_features(self._stream.read(first, end), fs, within)
        leads = (self._stream.only([row]) for row in range(len(self._stream.leads)))
        of_lead = atrial_features if name == "atrial" else dominant_beat_features
        each = [of_lead(lead.read(first, end)[0], fs, within) for lead in leads]
        return times, np.hstack(each, dtype=np.float32)
