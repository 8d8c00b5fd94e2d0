"""A recording in memory."""

from dataclasses import dataclass
from datetime import datetime, time

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, require_positive


@dataclass(eq=False)
class Record:
    """The ECG channels of one recording.

    Attributes:
        signal: float32 [leads, samples] in mV, NaN where a sample is missing.
        fs: Sampling rate in Hz.
        leads: One name for each row of `signal`.
        name: What the record is called in messages and predictions.
        start: When the first sample was taken, if that is known. It may be a time without a date.
    """

    signal: NDArray[np.float32]
    fs: float
    leads: list[str]
    name: str = "record"
    start: datetime | time | None = None

    def __post_init__(self) -> None:
        self.signal = np.ascontiguousarray(self.signal, dtype=np.float32)
        self.leads = list(self.leads)
        require_positive(fs=self.fs)
        if not isinstance(self.start, datetime | time | None):
            raise EcgflowError(f"The start of {self.name} is a datetime or a time: {self.start!r}.")
        if self.signal.ndim != 2 or len(self.signal) != len(self.leads):
            raise EcgflowError(
                f"The signal of {self.name} must be [leads, samples] with {len(self.leads)} "
                f"row(s), one for each lead name, but has the shape {self.signal.shape}."
            )
