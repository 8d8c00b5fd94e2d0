"""The beats that a run needs of a new recording, and what a user should know about them."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ecgflow.errors import EcgflowError, warn
from ecgflow.io.stream import Stream
from ecgflow.preprocessing.context.attaching import context_reach
from ecgflow.preprocessing.detection.finding import Found, find_beats
from ecgflow.runs.folder import Description


def beats_for(
    run: Description, stream: Stream, start_s: float, end_s: float | None, beats: ArrayLike | None
) -> Found | None:
    """Those that are given, or else found as far around as the context reaches, if it needs any."""
    if beats is not None:
        return Found.given(_whole_numbers(beats))
    if not (run.beats or run.context):
        return None
    reach = context_reach(stream, start_s, end_s) if run.context else (start_s, end_s)
    found = find_beats(stream, run.detector, *reach)
    edges = found.unreadable.clip(*np.rint([start_s * stream.fs, (end_s or 2**40) * stream.fs]))
    found = found._replace(unreadable=edges[edges[:, 0] < edges[:, 1]].astype(np.int64))
    warn_of_findings(found, stream, start_s, end_s)
    return found


def warn_of_findings(found: Found, stream: Stream, start_s: float, end_s: float | None) -> None:
    if found.rate_beyond:
        warn(
            f"{stream.name} has a heart rate of about {found.rate_beyond:.0f} a minute, which is "
            f"beyond the human range. Check that it was sampled at {stream.fs:g} Hz. The models "
            "know only human hearts."
        )
        return
    whole_s = min(end_s or np.inf, stream.samples / stream.fs) - start_s
    if (lost_s := np.diff(found.unreadable).sum() / stream.fs) and lost_s > whole_s - 0.1:
        warn(f"{stream.name} does not look like an ECG: it is noise, flat, or another signal.")
    elif lost_s:
        warn(
            f"{stream.name} has no readable ECG for {lost_s:.1f} s of {whole_s:.1f} s, in "
            f"{len(found.unreadable)} stretch(es). They get no labels."
        )


def _whole_numbers(beats: ArrayLike) -> NDArray[np.int64]:
    samples = np.asarray(beats)
    if samples.ndim != 1 or (len(samples) and samples.dtype.kind not in "iu"):
        raise EcgflowError("beats must be a list of whole sample numbers.")
    return samples.astype(np.int64)
