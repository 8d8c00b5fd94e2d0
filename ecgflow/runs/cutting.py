"""A new recording, cut into the windows that a run takes."""

import logging

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecgflow.data.windows import WHY_UNREADABLE, Windows, cut_windows
from ecgflow.errors import EcgflowError, require_positive, warn
from ecgflow.io.record import Record, find_leads, main_lead
from ecgflow.runs.folder import Description

_log = logging.getLogger(__name__)


def model_leads(run: Description, record: Record, lead: str | None) -> Record:
    settings = run.window_settings
    trained = settings.named_leads
    usual = main_lead(record.leads) if settings.leads == "main" else 0
    if lead is not None and trained and len(trained) > 1:
        raise EcgflowError(f"This model reads the leads {', '.join(trained)}, not one lead.")
    wanted = [lead] if lead is not None else list(trained or [record.leads[usual]])
    rows = find_leads(wanted, record.leads, record.name)
    if lead is None and not trained and len(record.leads) > 1:
        _log.info("%s: using lead %s of %s", record.name, *wanted, ", ".join(record.leads))
    return Record(record.signal[rows], record.fs, wanted, record.name)


def model_windows(
    run: Description, record: Record, start_s: float, end_s: float | None, beats: ArrayLike | None
) -> Windows:
    """`record` has just the model's leads."""
    require_positive(end_s=end_s)
    if not 0 <= start_s < float("inf"):
        raise EcgflowError(f"The start must be 0 s or later, but is {start_s}.")
    if run.simulated:
        warn("This model was trained on simulated data. It says nothing about real patients.")
    samples = _beat_samples(run, beats)
    windows = cut_windows(record, run.window_settings, start_s, end_s, samples)
    if not len(windows.starts):
        raise EcgflowError(
            f"{record.name} lasts {record.signal.shape[1] / record.fs:g} s, and has no whole "
            f"window of {run.window / windows.fs:g} s{' around a beat' * run.beats} from "
            f"{start_s:g} s to {'its end' if end_s is None else f'{end_s:g} s'}."
        )
    if samples is not None:
        times = samples / record.fs
        in_span = (times >= start_s) & (times < (end_s or np.inf))
        if (lost := in_span.sum() - len(windows.starts)) > 0:
            _log.info("%s: %d beat(s) are too near an end for a window", record.name, lost)
    if unreadable := (~windows.usable).sum():
        warn(f"{unreadable} window(s) of {record.name} are unreadable: {WHY_UNREADABLE}.")
    return windows


def _beat_samples(run: Description, beats: ArrayLike | None) -> NDArray[np.int64] | None:
    if not run.beats:
        if beats is not None:
            raise EcgflowError("This model classifies windows, not beats. Leave out --annotations.")
        return None
    if beats is None:
        raise EcgflowError(
            "This model classifies beats. Name their annotation files, as in --annotations "
            "atr, or in Python give `beats`."
        )
    samples = np.asarray(beats)
    if samples.ndim != 1 or (len(samples) and samples.dtype.kind not in "iu"):
        raise EcgflowError("beats must be a list of whole sample numbers.")
    return samples.astype(np.int64)
