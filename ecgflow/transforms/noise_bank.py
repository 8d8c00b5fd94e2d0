"""Recorded noise, to add to an ECG."""

from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

import numpy as np
import torch
from scipy.signal import resample_poly
from torch import Tensor

from ecgflow.errors import EcgflowError, require_positive
from ecgflow.io.reading import read
from ecgflow.utils.files import data_root

DATABASE = "nstdb"
# Of the MIT-BIH Noise Stress Test Database: electrode motion, muscle and baseline wander.
KINDS = ("em", "ma", "bw")


class NoiseBank:
    """The files are read when noise is first drawn, so that a trained model does without them.

    Each channel has the size 1: as WFDB's `nst` measures it, its root mean square about the mean
    of each second.

    Attributes:
        root: The folder of databases, if it is not the usual one.
    """

    def __init__(self, sources: Sequence[str] | None, fs: float, until_s: float | None) -> None:
        require_positive(fs=fs, until_s=until_s)
        self._sources, self._fs, self._until_s = list(sources or KINDS), fs, until_s
        self._channels: list[Tensor] = []
        self.root: Path | None = None

    @property
    def database_records(self) -> list[str]:
        return [source for source in self._sources if source in KINDS]

    @property
    def channels(self) -> list[Tensor]:
        if not self._channels:
            self._channels = [row for source in self._sources for row in self._read(source)]
        return self._channels

    def draw(self, rows: int, length: int) -> Tensor:
        """[row, sample], each from anywhere in any channel, and either way up."""
        drawn = torch.empty(rows, length)
        for row, number in enumerate(torch.randint(len(self.channels), (rows,)).tolist()):
            drawn[row] = stretch_of(self.channels[number], length)
        return (drawn - drawn.mean(1, keepdim=True)) * torch.randn(rows, 1).sign()

    def _read(self, source: str) -> list[Tensor]:
        path = Path(source).expanduser()
        if source in KINDS:
            path = data_root(self.root) / DATABASE / f"{source}.hea"
            if not path.is_file():
                raise EcgflowError(f"There is no {path}. Run `ecgflow download {DATABASE}`.")
        record, second = read(path), max(2, round(self._fs))
        signal = record.signal[:, : round(self._until_s * record.fs) if self._until_s else None]
        if signal.shape[1] < 2 * record.fs or not np.isfinite(signal).all():
            raise EcgflowError(f"The noise in {path} must last 2 s or more, and have no gap.")
        ratio = Fraction(self._fs / record.fs).limit_denominator(1000).as_integer_ratio()
        signal = resample_poly(signal - signal.mean(1, keepdims=True), *ratio, axis=1)
        seconds = signal[:, : signal.shape[1] // second * second].reshape(len(signal), -1, second)
        if not (sizes := np.sqrt(seconds.var(2).mean(1))).all():
            raise EcgflowError(f"A channel of {path} is flat, and holds no noise.")
        return list(torch.from_numpy(signal / sizes[:, None]).float())


def stretch_of(channel: Tensor, length: int) -> Tensor:
    """From a random start. At its ends the channel is mirrored, so that there is no step."""
    count = len(channel)
    if length <= count:
        first = int(torch.randint(count - length + 1, ()))
        return channel[first : first + length]
    places = (torch.randint(count, ()) + torch.arange(length)) % (2 * count)
    return channel[torch.minimum(places, 2 * count - 1 - places)]


def noise_size(peak_to_peak: Tensor, snr_db: Tensor) -> Tensor:
    """As in `nst`, the signal's power is that of a sine as large as its QRS complexes."""
    return peak_to_peak / 8**0.5 * 10 ** (-snr_db / 20)


def checked_range(name: str, given: float | Sequence[float]) -> tuple[float, float]:
    ends = [given] * 2 if isinstance(given, int | float) else list(given)
    if len(ends) != 2 or not -np.inf < ends[0] <= ends[1] < np.inf:
        raise EcgflowError(f"{name} is a number or [lowest, highest], but is {given}.")
    return float(ends[0]), float(ends[1])
