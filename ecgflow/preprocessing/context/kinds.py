"""The kinds of context. Stored runs depend on their features, so other ones need a new name."""

from collections.abc import Sequence
from typing import Literal

from ecgflow.errors import EcgflowError, unknown_name

ContextName = Literal["rr", "dominant-beat", "atrial", "hrv"]
WIDTHS: dict[ContextName, int] = {"rr": 25, "dominant-beat": 16, "atrial": 23, "hrv": 16}
FEWEST_BEATS = 4


def context_width(names: Sequence[ContextName], leads: int) -> int:
    return sum(WIDTHS[name] * (1 if name in ("rr", "hrv") else leads) for name in names)


def checked_context(names: Sequence[ContextName]) -> tuple[ContextName, ...]:
    for name in names:
        if name not in WIDTHS:
            raise unknown_name("context", name, WIDTHS)
        if names.count(name) > 1:
            raise EcgflowError(f"data.context names {name} twice.")
    return tuple(names)


def of_beats(names: Sequence[ContextName]) -> list[ContextName]:
    return [name for name in names if name != "hrv"]


def require_beats_for(names: Sequence[ContextName], has_beats: bool) -> None:
    if not has_beats and (needing := of_beats(names)):
        raise EcgflowError(
            f"The context {needing[0]} describes one beat, and this dataset labels no beats. "
            "Use hrv in data.context."
        )
