"""The Hilbert-Huang spectrum."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ecgflow.errors import EcgflowError, require_positive
from ecgflow.transforms.mode_cache import decompose, decompose_once
from ecgflow.transforms.shapes import as_signals


class HHT(nn.Module):
    """[batch, leads, time] to amplitudes [batch, leads, frequency, time], highest frequency first.

    Each mode's amplitude goes to the row nearest its instantaneous frequency. Sifting runs on the
    CPU and has no gradient. The rest runs on the batch's device.

    Args:
        fs: Sampling rate in Hz.
        rows: Frequencies, evenly spaced on a log scale.
        low_hz: The last row.
        high_hz: The first row. By default, half the sampling rate.
        sifts: Sifting passes for each mode.
        cache: Keep each window's modes in the cache folder, so that it is sifted only once.
    """

    def __init__(
        self,
        fs: float,
        rows: int = 64,
        low_hz: float = 0.5,
        high_hz: float | None = None,
        sifts: int = 10,
        cache: bool = True,
    ) -> None:
        super().__init__()
        require_positive(fs=fs, low_hz=low_hz, high_hz=high_hz, sifts=sifts)
        high_hz = high_hz or fs / 2
        if rows < 2 or not low_hz < high_hz <= fs / 2:
            raise EcgflowError(
                f"hht needs two or more rows, and low_hz below high_hz, which is at most "
                f"{fs / 2:g}. It has {rows} row(s) from {low_hz:g} to {high_hz:g} Hz."
            )
        self.fs, self._sifts, self._cache = fs, sifts, cache
        self._rows, self._low_hz, self._high_hz = rows, low_hz, high_hz

    @property
    def frequencies(self) -> NDArray[np.float64]:
        """The frequency of each row, in Hz."""
        return np.geomspace(self._high_hz, self._low_hz, self._rows)

    def forward(self, signals: Tensor) -> Tensor:
        signals = as_signals(signals, "hht")
        if signals.shape[-1] < 4:
            raise EcgflowError("hht needs windows of at least 4 samples. Raise data.window.")
        analytic = _analytic(self._modes(signals.flatten(0, 1)))
        turns = (analytic[..., 1:] * analytic[..., :-1].conj()).angle() / (2 * math.pi)
        turns = torch.cat([turns[..., :1], turns, turns[..., -1:]], -1)
        hz = (turns[..., :-1] + turns[..., 1:]) * (self.fs / 2)
        step = math.log(self._high_hz / self._low_hz) / (self._rows - 1)
        row = ((self._high_hz / hz.clamp(min=1e-9)).log() / step).round()
        amplitude = analytic.abs() * ((row >= 0) & (row < self._rows))
        spectrum = amplitude.new_zeros(len(row), self._rows, row.shape[-1])
        spectrum.scatter_add_(1, row.long().clamp(0, self._rows - 1), amplitude)
        return spectrum.unflatten(0, signals.shape[:2])

    def _modes(self, signals: Tensor) -> Tensor:
        """[signal, mode, time], with zeros where a signal has fewer modes than another."""
        rows = signals.detach().float().cpu().numpy()
        if self._cache:
            modes = decompose_once(rows, self._sifts)
        else:
            modes = [decompose(row, self._sifts) for row in rows]
        stacked = np.zeros((len(rows), max(1, *map(len, modes)), rows.shape[1]), np.float32)
        for target, found in zip(stacked, modes, strict=True):
            target[: len(found)] = found
        return torch.from_numpy(stacked).to(signals.device)


def _analytic(signals: Tensor) -> Tensor:
    samples = signals.shape[-1]
    spectra = torch.fft.rfft(signals)
    spectra[..., 1 : (samples + 1) // 2] *= 2
    return torch.fft.ifft(spectra, samples)
