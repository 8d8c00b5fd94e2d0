"""What the models find in a recording: its beats, fibrillation and unreadable stretches."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.analysis.definitions import Definitions
from ecgflow.analysis.models import Models
from ecgflow.errors import collected_warnings, warn
from ecgflow.inference.beats import warn_of_findings
from ecgflow.inference.model import StoredModel
from ecgflow.inference.predictor import model_rows
from ecgflow.inference.windowing import leads_for
from ecgflow.io.leads import lead_groups
from ecgflow.io.stream import Stream
from ecgflow.metrics import stretches
from ecgflow.metrics.ec57 import CLASSES
from ecgflow.metrics.events import Times, time_within
from ecgflow.preprocessing.detection.finding import Found, find_beats
from ecgflow.tasks.base import SEPARATOR, UNREADABLE

_AF_ACROSS_S = 60.0  # Fibrillation on both sides of a shorter unreadable stretch adds up.
_LOST_SHARE = 0.25  # A lead that has no ECG for this much more of the time is shown later.


@dataclass(frozen=True)
class Findings:
    """Before any correction.

    Attributes:
        stream: The leads that were read, with those that are best to look at first.
        probabilities: Of each beat, with a column for each EC57 class that the model has.
        af: None if the rhythm could not be judged anywhere.
    """

    stream: Stream
    samples: NDArray[np.int64]
    probabilities: pd.DataFrame
    unreadable: Times
    af: Times | None

    @property
    def labels(self) -> NDArray[np.str_]:
        return np.array(self.probabilities.columns, str)[self.probabilities.to_numpy().argmax(1)]

    @property
    def duration_s(self) -> float:
        return self.stream.samples / self.stream.fs


def find(stream: Stream, models: Models, lead: str | None, definitions: Definitions) -> Findings:
    stream = (stream if lead is None else stream.choosing([lead])).held_if_short()
    duration_s, of_beats = (
        stream.samples / stream.fs,
        leads_for(models.beats.description, stream, lead),
    )
    stream.check_units()

    found = find_beats(stream, models.detector)
    if found.rate_beyond or not len(found.beats):  # Other unreadable stretches are episodes.
        warn_of_findings(found, stream, 0.0, None)

    def rows_of(model: StoredModel, own: Stream) -> pd.DataFrame | None:
        run = model.description
        # What is known of each lead goes by its row.
        beats = found if own.leads == stream.leads else found._replace(lost_by_lead=())
        if (run.beats or run.context) and run.detector != models.detector:
            beats = find_beats(own, run.detector)
        if not len(beats.beats) or _needs_s(model, own) > duration_s:
            return None
        with collected_warnings():  # Of unreadable windows.
            return pd.concat(model_rows(model, model.head(None), own, beats), ignore_index=True)

    beats = rows_of(models.beats, of_beats) if len(found.beats) else None
    unreadable = _unreadable(found, beats, stream)
    samples, probabilities = _labelled(beats, models, unreadable, stream.fs)
    af = None
    if not len(samples):
        unreadable = np.array([[0, duration_s]])
        if len(found.beats) or not len(found.unreadable):
            count = len(found.beats)
            warn(f"{stream.name} has {count} beat(s) in {duration_s:.1f} s, and none can be read.")
    elif (rhythm := rows_of(models.af, leads_for(models.af.description, stream, lead))) is not None:
        af = _fibrillation(rhythm, models, unreadable, duration_s, definitions)
    if af is not None and "S" in probabilities:
        in_af = stretches.inside(samples / stream.fs, af)
        probabilities.loc[in_af, "N"] += probabilities.loc[in_af, "S"]
        probabilities.loc[in_af, "S"] = 0.0
    return Findings(_best_first(stream, found), samples, probabilities, unreadable, af)


def _needs_s(model: StoredModel, stream: Stream) -> float:
    """The length below which a recording gives the model no window."""
    run = model.description
    is_padded = run.window_settings.pad or run.window_settings.covering or run.reads_rhythm
    return 0.0 if is_padded else (1 + run.beats) * (run.window_s or run.window / stream.fs)


def _unreadable(found: Found, beats: pd.DataFrame | None, stream: Stream) -> Times:
    """The detector's stretches, and the beats that the model could not read, up to the next."""
    lost = stretches.NONE
    if beats is not None:
        if "time_s" in beats:
            beats = beats.dropna(subset="time_s")
        times = beats["sample"].to_numpy() / stream.fs
        edges = np.r_[0, (times[1:] + times[:-1]) / 2, stream.samples / stream.fs]
        rows = np.flatnonzero(beats["predicted"] == UNREADABLE)
        lost = np.column_stack([edges[rows], edges[rows + 1]])
    return stretches.joined(found.unreadable / stream.fs, lost)


def _labelled(
    beats: pd.DataFrame | None, models: Models, unreadable: Times, fs: float
) -> tuple[NDArray[np.int64], pd.DataFrame]:
    classes = [name for name in CLASSES if name in models.class_of.values()]
    if beats is None:
        return np.empty(0, np.int64), pd.DataFrame(columns=classes, dtype=float)
    beats = beats[~stretches.inside(beats["sample"].to_numpy() / fs, unreadable)]
    pooled = {
        name: sum(beats[f"p_{own}"].to_numpy() for own, to in models.class_of.items() if to == name)
        for name in classes
    }
    return beats["sample"].to_numpy(np.int64), pd.DataFrame(pooled)


def _fibrillation(
    rows: pd.DataFrame, models: Models, unreadable: Times, duration_s: float, rules: Definitions
) -> Times | None:
    times, is_unread = rows[["start_s", "end_s"]].to_numpy(float), rows["predicted"] == UNREADABLE
    if len(rows) and is_unread.all() and models.af.description.task.kind != "segmentation":
        return None
    is_af = [not models.af_classes.isdisjoint(own.split(SEPARATOR)) for own in rows["predicted"]]
    marked = stretches.joined(times[np.array(is_af, bool)])
    # Where only the rhythm's window is unreadable, fibrillation on both sides goes on.
    gaps = stretches.joined(times[is_unread])
    starts, ends = (
        stretches.inside(gaps[:, n] + step, marked) for n, step in enumerate((-0.01, 0.01))
    )
    episodes = stretches.joined(
        marked, gaps[starts & ends & (stretches.lengths(gaps) < _AF_ACROSS_S)]
    )
    readable_s = stretches.lengths(episodes) - time_within(episodes, unreadable)
    shortest_s = min(rules.af_min_s, (duration_s - stretches.lengths(unreadable).sum()) / 2)
    return stretches.without(episodes[readable_s >= shortest_s - 1e-6], unreadable)


def _best_first(stream: Stream, found: Found) -> Stream:
    """The main lead and its partner, unless they have fallen off."""
    rows = list(dict.fromkeys(row for pair in lead_groups(stream.leads, "pairs") for row in pair))
    if found.lost_by_lead:
        lost = np.array([np.diff(own).sum() for own in found.lost_by_lead]) / stream.samples
        rows.sort(key=lambda row: (lost[row] - lost.min()) // _LOST_SHARE)
    return stream.only(rows)
