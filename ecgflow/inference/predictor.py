"""Using a finished run on new recordings. This needs neither Lightning nor the training data."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ecgflow.heads.head import FittedHead
from ecgflow.inference.beats import beats_for
from ecgflow.inference.fibrillation import NoSInFibrillation
from ecgflow.inference.model import StoredModel
from ecgflow.inference.rhythm import rhythm_outputs
from ecgflow.inference.windowing import model_windows
from ecgflow.io.stream import Stream
from ecgflow.preprocessing.detection.finding import Found
from ecgflow.preprocessing.stitching import stitched
from ecgflow.preprocessing.windows import Windows
from ecgflow.runs.folder import Description
from ecgflow.tasks.base import UNREADABLE
from ecgflow.tasks.per_sample import Piece, SampleTask


def predicted_rows(
    model: StoredModel,
    head: FittedHead,
    stream: Stream,
    start_s: float,
    end_s: float | None,
    beats: ArrayLike | None,
) -> Iterator[pd.DataFrame]:
    """The rows of `predict`, in parts, so that a long recording takes little memory."""
    run = model.description
    found = beats_for(run, stream, start_s, end_s, beats)
    rule = NoSInFibrillation.of(run, stream, start_s, end_s, found)
    yield from model_rows(model, head, stream, found, (start_s, end_s), rule)


def model_rows(
    model: StoredModel,
    head: FittedHead,
    stream: Stream,
    found: Found | None,
    span: tuple[float, float | None] = (0.0, None),
    rule: NoSInFibrillation | None = None,
) -> Iterator[pd.DataFrame]:
    """With beats that are found already, so that several models can share them."""
    run, (start_s, end_s) = model.description, span
    cut = model_windows(run, stream, start_s, end_s, found)
    last_s = min(end_s or np.inf, stream.samples / stream.fs)
    if isinstance(run.task, SampleTask):
        for rows in _event_rows(model, run.task, (views[0] for views in cut)):
            rows = rows[rows["start_s"] < last_s].assign(end_s=lambda r: r["end_s"].clip(0, last_s))
            yield rows.assign(record=stream.name)[["record", *rows.columns]]
        return
    if run.reads_rhythm:
        ends_s, outputs = rhythm_outputs(model, head, cut)
        # The last window may reach back into the one before it.
        times = {"start_s": np.r_[start_s, ends_s[:-1]], "end_s": ends_s.clip(max=last_s)}
        decided = run.task.for_windows("A row").decision_columns(outputs)
        yield pd.DataFrame({"record": stream.name, **times, **decided})
        return
    for views in cut:
        windows, outputs = views[0], model.pooled_outputs(views, head)
        outputs = rule(outputs, windows) if rule else outputs
        starts_s, ends_s = ((windows.starts + at) / windows.fs for at in (0, run.window))
        decided = run.task.for_windows("A row").decision_columns(outputs)
        rows = pd.DataFrame(
            {"record": stream.name, "start_s": starts_s, "end_s": ends_s, **decided}
        )
        if found and windows.beats is not None:
            rows = _with_beats(rows.assign(sample=windows.beats), run, found, stream.fs)
        yield rows


def _with_beats(rows: pd.DataFrame, run: Description, found: Found, fs: float) -> pd.DataFrame:
    """The row of an unreadable stretch spans it, and has no `time_s`."""
    if not run.marks_stretches:
        return rows
    later = [f"p_{name}" for name in run.later_classes]
    rows = rows[[*rows.columns.drop(later), *later]].assign(time_s=rows["sample"] / fs)
    stretch = pd.Index(found.unreadable.sum(1) // 2).get_indexer(rows["sample"])
    rows.loc[stretch >= 0, ["start_s", "end_s"]] = found.unreadable[stretch[stretch >= 0]] / fs
    rows.loc[stretch >= 0, "time_s"] = np.nan
    return rows


def _event_rows(
    model: StoredModel, task: SampleTask, cut: Iterator[Windows]
) -> Iterator[pd.DataFrame]:
    """Those of each unbroken stretch, and one row for what is unreadable between two."""
    run, names, reached = model.description, np.array(["", *task.classes], object), 0.0
    latest = [0]  # The start of the window that was read last.

    def pieces(group: Iterable[tuple[bool, int, NDArray[np.float32]]]) -> Iterator[Piece]:
        for _, latest[0], signal in group:
            yield latest[0], signal

    each = (one for part in cut for one in zip(part.usable, part.starts, part.signals, strict=True))
    for is_usable, group in itertools.groupby(each, lambda window: window[0]):
        if is_usable:
            outputs = stitched(pieces(group), model.sample_outputs, run.batch_size)
            times, numbers = task.events(outputs, run.fs)
            predicted = names[numbers]
        else:
            starts = [start for start, _ in pieces(group)]
            times = np.array([[starts[0], starts[-1] + run.window]]) / run.fs
            predicted = np.array([UNREADABLE], object)
        # A recording's last window may reach back into the one before it.
        rows = pd.DataFrame({"start_s": times[:, 0].clip(min=reached), "end_s": times[:, 1]})
        yield rows.assign(predicted=predicted)[times[:, 1] > reached]
        reached = (latest[0] + run.window) / run.fs
