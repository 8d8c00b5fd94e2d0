"""A new recording, cut into the windows that a run takes."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, require_positive, warn
from ecgflow.io.leads import lead_groups, main_lead, names_an_ecg
from ecgflow.io.reading import Readers
from ecgflow.io.record import Record
from ecgflow.io.source import ReadOptions
from ecgflow.io.stream import Stream
from ecgflow.preprocessing.context.attaching import with_context
from ecgflow.preprocessing.detection.finding import Found
from ecgflow.preprocessing.windows import Windows, cut_windows
from ecgflow.runs.folder import Description

_log = logging.getLogger(__name__)


def check_request(
    run: Description, lead: str | None, start_s: float, end_s: float | None, has_beats: bool
) -> None:
    """What would fail for any recording."""
    require_positive(end_s=end_s)
    if not isinstance(lead, str | None):
        raise EcgflowError(f"lead is the name of one lead, such as 'II', but is {lead!r}.")
    if not 0 <= start_s < (end_s or float("inf")):
        raise EcgflowError(f"The start must be 0 s or later and before the end, but is {start_s}.")
    if lead is not None and len(trained := run.window_settings.named_leads or ()) > 1:
        raise EcgflowError(f"This model reads the leads {', '.join(trained)}, not one lead.")
    if has_beats and not run.beats:
        raise EcgflowError("This model classifies windows, not beats. Leave out --annotations.")
    run.warn_if_simulated()


def model_leads(
    run: Description,
    recording: Record | str | os.PathLike[str],
    lead: str | None,
    options: ReadOptions | None = None,
    readers: Readers | None = None,
) -> Stream:
    """Just the leads that the model reads, at the rate of the recording's fastest."""
    return leads_for(run, opened(recording, options, readers, lead), lead)


def opened(
    recording: object,
    options: ReadOptions | None = None,
    readers: Readers | None = None,
    lead: str | None = None,
) -> Stream:
    """All of its ECG leads. `lead` counts only where no channel is named as one."""
    if isinstance(recording, Record):
        return Stream.of_record(recording)
    if not isinstance(recording, str | os.PathLike):
        raise EcgflowError(
            f"A recording is a path or a Record, but is {type(recording).__name__}. For an array "
            "[leads, samples] in mV, give ecgflow.Record(signal, fs, leads)."
        )
    path, wanted = Path(recording).expanduser(), None if lead is None else [lead]
    return (readers or Readers()).open_all(path, options or ReadOptions(), wanted)


def leads_for(run: Description, stream: Stream, lead: str | None) -> Stream:
    settings = run.window_settings
    wanted = [lead] if lead is not None else settings.named_leads
    if wanted:
        stream = stream.choosing(wanted)
    elif settings.leads != "pairs":
        row = main_lead(stream.leads) if "main" in (settings.leads, run.test_leads) else 0
        if len(stream.leads) > 1:
            listing = ", ".join(stream.leads)
            _log.info("%s: using lead %s of %s", stream.name, stream.leads[row], listing)
            if not names_an_ecg(stream.leads[row]):
                warn(f"{stream.leads[row]} is taken for an ECG. If it is none, choose a --lead.")
        stream = stream.only([row])
    stream.check_units()
    if run.resample and stream.fs < run.fs / 2:
        warn(f"{stream.name} has {stream.fs:g} Hz, and the model was trained on {run.fs:g}.")
    return stream.held_if_short() if run.context else stream


def requested_leads(
    run: Description,
    record: Record | str | os.PathLike[str],
    lead: str | None,
    start_s: float,
    end_s: float | None,
    has_beats: bool,
    options: ReadOptions | None = None,
) -> Stream:
    """Check a request for one recording, and open that."""
    check_request(run, lead, start_s, end_s, has_beats)
    return model_leads(run, record, lead, options)


def model_windows(
    run: Description, stream: Stream, start_s: float, end_s: float | None, found: Found | None
) -> Iterator[list[Windows]]:
    """The same windows in each pair of leads, or else in the model's leads alone.

    A beat model also gets one unreadable window in the middle of each unreadable stretch.
    """
    samples, middles = _places(run, found)
    count = unreadable = 0
    for views in in_all_leads(run, stream, start_s, end_s, found):
        is_stretch = np.isin(views[0].starts if views[0].beats is None else views[0].beats, middles)
        for view in views:
            view.readable[is_stretch] = False
        count += len(is_stretch)
        unreadable += (~np.any([view.usable for view in views], 0) & ~is_stretch).sum()
        yield views
    if not count:
        span = f"from {start_s:g} s to {'its end' if end_s is None else f'{end_s:g} s'}"
        if samples is not None and not len(samples):
            raise EcgflowError(f"{stream.name} has no beat that could be found {span}.")
        raise EcgflowError(
            f"{stream.name} lasts {stream.samples / stream.fs:g} s, and has no whole window of "
            f"{run.window_s or run.window / stream.fs:g} s{' around a beat' * run.beats} {span}."
        )
    if samples is not None:
        times = samples / stream.fs
        if (lost := ((times >= start_s) & (times < (end_s or np.inf))).sum() - count) > 0:
            _log.info("%s: %d beat(s) are too near an end for a window", stream.name, lost)
    if unreadable and not (run.reads_rhythm and found and len(found.unreadable)):
        why = run.window_settings.why_unreadable
        warn(f"{unreadable} window(s) of {stream.name} are unreadable: {why}.")


def _places(
    run: Description, found: Found | None
) -> tuple[NDArray[np.int64] | None, NDArray[np.int64]]:
    """The middles of a beat model's windows, and those among them that stand for a stretch."""
    if not (run.beats and found):
        return None, np.empty(0, np.int64)
    middles = found.unreadable.sum(1) // 2
    return np.sort(np.r_[found.beats, middles]) if len(middles) else found.beats, middles


def in_all_leads(
    run: Description, stream: Stream, start_s: float, end_s: float | None, found: Found | None
) -> Iterator[list[Windows]]:
    settings, samples = run.window_settings, _places(run, found)[0]
    if run.reads_rhythm:  # A burden of fibrillation needs all of the time.
        settings = replace(settings, covering=True)
    groups = lead_groups(stream.leads, "pairs") if settings.leads == "pairs" else None
    cuts = []
    for own in map(stream.only, groups) if groups else [stream]:
        cut = cut_windows(own, settings, start_s, end_s, samples)
        cuts.append(with_context(cut, own, settings, (0.0, None), found))
    for views in zip(*cuts, strict=True):
        if found and groups and len(groups) > 1:
            _silence_lost_pairs(views, groups, found, stream.fs)
        yield list(views)


def _silence_lost_pairs(
    views: Sequence[Windows], groups: list[list[int]], found: Found, fs: float
) -> None:
    """Leads that have fallen off must not outvote those that have not."""
    middles = (views[0].starts + views[0].signals.shape[2] / 2) * fs / views[0].fs
    is_lost = np.array([found.is_lost(leads, middles) for leads in groups])
    has_better = np.any(~is_lost & [view.usable for view in views], 0)
    for view, own in zip(views, is_lost, strict=True):
        view.readable[own & has_better] = False
