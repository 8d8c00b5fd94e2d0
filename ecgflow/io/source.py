"""What a built-in reader finds in a file: every channel, as it is stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, require_positive
from ecgflow.io.limits import check_gaps
from ecgflow.io.units import require_voltage

# From channels of one rate, a first sample and an end, to values [channel, sample].
Read = Callable[[Sequence[int], int, int], NDArray[Any]]


@dataclass(frozen=True)
class ReadOptions:
    """What a file may leave open. These are the keywords of `ecgflow.read`."""

    fs: float | None = None
    units: str | None = None
    lead_names: Sequence[str] | None = None
    variable: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        require_positive(fs=self.fs)
        if self.units is not None:
            require_voltage(self.units)
        if self.decimal not in (None, ".", ","):
            raise EcgflowError(f"The decimal mark is . or , and not {self.decimal!r}.")
        if (names := self.lead_names) is not None:
            names = names.split(",") if isinstance(names, str) else names
            object.__setattr__(self, "lead_names", tuple(str(name).strip() for name in names))


class Channel(NamedTuple):
    """None where the file does not say."""

    name: str | None
    unit: str | None
    fs: float | None
    samples: int
    fault: str | None = None  # Why it cannot be read, as in "has no samples".


@dataclass(frozen=True)
class Source:
    path: Path | str  # For messages.
    channels: list[Channel]
    read: Read
    has_other_voltages: bool = False  # Such as a sleep study's, under any names.
    why_no_rate: str = "states no sampling rate"
    start: datetime | time | None = None  # Of the first sample, by the recorder's clock.

    def with_gaps(self, gaps: Sequence[tuple[float, float]]) -> "Source":
        """With missing samples put in. A gap is its place in the stored seconds, and its length."""
        if not gaps:
            return self
        times, lengths = np.array(gaps).T
        places, channels = {}, []
        for channel in self.channels:
            assert channel.fs
            check_gaps(self.path, channel.samples, lengths.sum() * channel.fs)
            firsts = np.rint(np.r_[0, times] * channel.fs).astype(np.int64)
            shifts = np.rint(np.r_[0, lengths.cumsum()] * channel.fs).astype(np.int64)
            places[channel.fs] = (firsts, np.r_[firsts[1:], channel.samples], shifts)
            channels.append(channel._replace(samples=channel.samples + int(shifts[-1])))

        def read(numbers: Sequence[int], start: int, stop: int) -> NDArray[Any]:
            firsts, ends, shifts = places[channels[numbers[0]].fs or 0]
            wanted = np.arange(start, stop)
            stretch = np.searchsorted(firsts + shifts, wanted, side="right") - 1
            stored = wanted - shifts[stretch]
            values = np.full((len(numbers), stop - start), np.nan)
            if (present := stored < ends[stretch]).any():
                first, last = stored[present][[0, -1]].tolist()
                values[:, present] = self.read(numbers, first, last + 1)
            return values

        return replace(self, channels=channels, read=read)


def without_ending(path: Path) -> Path:
    """That of a packed table has two parts. A DICOM file's name may be numbers between points."""
    if path.suffix[1:].isdigit() and path.name.count(".") > 2:
        return path
    bare = path.with_suffix("")
    return bare.with_suffix("") if path.suffix.lower() == ".gz" else bare


class FileReader(ABC):
    """A built-in reader. Unlike a plug-in, it need not hold a whole recording at once."""

    endings: tuple[str, ...] = ()

    def accepts(self, path: Path) -> bool:
        return path.name.lower().endswith(self.endings) and path.is_file()

    def files(self, path: Path) -> list[Path]:
        return [path]

    @abstractmethod
    def open(self, path: Path, options: ReadOptions) -> Source: ...
