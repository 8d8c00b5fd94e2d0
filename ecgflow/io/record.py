"""A recording in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, require_positive

_LEAD_II = ("mlii", "ml2", "ii")  # The first two are its modified form, on the chest.


@dataclass(eq=False)
class Record:
    """The ECG channels of one recording.

    Attributes:
        signal: float32 [leads, samples] in mV, NaN where a sample is missing.
        fs: Sampling rate in Hz.
        leads: One name for each row of `signal`.
        name: What the record is called in messages and predictions.
    """

    signal: NDArray[np.float32]
    fs: float
    leads: list[str]
    name: str = "record"

    def __post_init__(self) -> None:
        self.signal = np.ascontiguousarray(self.signal, dtype=np.float32)
        self.leads = list(self.leads)
        require_positive(fs=self.fs)
        if self.signal.ndim != 2 or len(self.signal) != len(self.leads):
            raise EcgflowError(
                f"The signal of {self.name} must be [leads, samples] with {len(self.leads)} "
                f"row(s), one for each lead name, but has the shape {self.signal.shape}."
            )


def main_lead(present: Sequence[str]) -> int:
    """The position of lead II, on which rhythm is usually read, or else of the first lead."""
    return _positions(present).get("mlii", 0)


def _positions(present: Sequence[str]) -> dict[str, int]:
    exact = {name.casefold(): position for position, name in enumerate(present)}
    found = next((name for name in _LEAD_II if name in exact), None)
    return exact if found is None else dict.fromkeys(_LEAD_II, exact[found]) | exact


def find_leads(wanted: str | Sequence[str], present: Sequence[str], record: str) -> list[int]:
    """The position of each wanted lead, ignoring case. II and MLII stand in for each other."""
    positions = _positions(present)
    names = [wanted] if isinstance(wanted, str) else wanted
    listing = f"Its ECG leads are: {', '.join(present)}."
    if not names:
        raise EcgflowError(f"Name at least one lead of {record}. {listing}")
    for name in names:
        if name.casefold() not in positions:
            raise EcgflowError(f"{record} has no ECG lead {name!r}. {listing}")
    return [positions[name.casefold()] for name in names]
