"""Refusing a split that has a person or a signal on two sides."""

from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError, abridged, warn

_LISTED = 50


def require_subjects_apart(recordings: Sequence[Recording]) -> None:
    """For a split that a user's own dataset brings."""
    sides = defaultdict(set)
    for recording in recordings:
        sides[recording.subject].add(str(recording.split))
    if shared := [
        f"{name} ({', '.join(sorted(own))})" for name, own in sides.items() if len(own) > 1
    ]:
        raise EcgflowError(
            f"The column split puts {len(shared)} subject(s) on several sides: "
            f"{abridged(shared, _LISTED)}. Correct it, or do without it: "
            "--data.dataset_options.columns '{split: null}'. With --data.split official it is used "
            "as it is, which gives no score for new patients."
        )


def check_copies(
    copies: list[list[str]], recordings: Sequence[Recording], windows: pd.DataFrame, strict: bool
) -> None:
    """Copies are refused on two sides of a `strict` split, unless a database has published them."""
    of = {recording.name: recording for recording in recordings}
    sides = windows.groupby("record")["split"].agg(set).to_dict() if copies else {}
    used = [(of[a], of[b]) for a, b in copies if a in sides and b in sides]
    crossing = {(a, b) for a, b in used if len(sides[a.name] | sides[b.name]) > 1}
    suspect = [(a, b) for a, b in used if a.subject != b.subject or (a, b) in crossing]
    if not suspect:
        return
    listing = abridged((f"{a.name} and {b.name}" for a, b in suspect), _LISTED)
    message = f"The same signal is in two recordings, {len(suspect)} time(s): {listing}."
    if crossing:
        message += f" In {len(crossing)} case(s) it is on both sides of the split."
    if strict and any(not (a.database and b.database) for a, b in crossing):
        raise EcgflowError(f"{message} Remove the copies, or give them one subject and split.")
    warn(message)
