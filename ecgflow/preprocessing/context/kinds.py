"""The kinds of context. Stored runs depend on their features, so other ones need a new name."""

from collections.abc import Sequence
from typing import Literal

from ecgflow.errors import EcgflowError, unknown_name

ContextName = Literal["rr", "dominant-beat", "atrial", "hrv", "beat-series", "rhythm-series"]
RHYTHM_BEATS = 64
# The features that all leads share, and those of each lead.
WIDTHS: dict[ContextName, tuple[int, int]] = {
    "rr": (25, 0),
    "dominant-beat": (0, 16),
    "atrial": (0, 23),
    "hrv": (16, 0),
    "beat-series": (86, 244),
    "rhythm-series": (15 * RHYTHM_BEATS, 0),
}
FEWEST_BEATS = 4


def context_width(names: Sequence[ContextName], leads: int) -> int:
    return sum(WIDTHS[name][0] + leads * WIDTHS[name][1] for name in names)


def checked_context(names: Sequence[ContextName]) -> tuple[ContextName, ...]:
    for name in names:
        if name not in WIDTHS:
            raise unknown_name("context", name, WIDTHS)
        if names.count(name) > 1:
            raise EcgflowError(f"data.context names {name} twice.")
    return tuple(names)


def of_beats(names: Sequence[ContextName]) -> list[ContextName]:
    return [name for name in names if name not in ("hrv", "rhythm-series")]


def require_beats_for(names: Sequence[ContextName], has_beats: bool) -> None:
    if not has_beats and (needing := of_beats(names)):
        raise EcgflowError(
            f"The context {needing[0]} describes one beat, and this dataset labels no beats. "
            "Use hrv in data.context."
        )
