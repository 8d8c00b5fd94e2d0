"""A filter bank's magnitudes, with less work than one long inverse FFT for each row.

A wavelet of a high frequency is short, so a shorter FFT holds it. One of a low frequency has a
narrow band, so a few numbers describe a whole block of its output.
"""

import itertools
import math
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from ecgflow.transforms.row_groups import (
    TOLERANCE,
    BandRows,
    FourierRows,
    best_block,
    spectrum_matrix,
)
from ecgflow.transforms.wavelets import Bank
from ecgflow.utils.fast_paths import windows_per_chunk

# Shorter signals are mostly drift, which would leak in, and the matrices of longer ones grow large.
TUNED_LENGTHS = range(128, 8193)
# Up to this many multiplications for each output, matrix products beat an FFT.
_BREAK_EVEN = 56


class _Route(NamedTuple):
    """Neighbouring rows on one route are computed together."""

    period: int
    band: int | None  # The width in octaves, for matrices. None is for an FFT.


class TunedBank:
    """[signals, time] to magnitudes [signals, frequency, time], in float32 and without gradient."""

    def __init__(self, bank: Bank, samples: int) -> None:
        self._bank, (rows, period) = bank, bank.responses.shape
        taps = torch.fft.ifft(bank.responses)
        lags = torch.fft.fftfreq(period, 1 / period).abs().round().long()
        reaches = _extents(torch.zeros_like(taps.real).index_add_(1, lags, taps.abs().square()))
        responses = {each: _responses(taps, each, each) for each in (period, 2 * samples)}
        bins = {each: _extents(values.abs().square()) for each, values in responses.items()}

        def route(row: int) -> _Route:
            if bank.mirrored:
                # An odd length's period is one short of symmetric. Only long filters notice.
                own = 2 * samples if reaches[row] <= bank.mirrored else period
                if best_block(bins[own][row], samples, own)[0] <= _BREAK_EVEN:
                    return _Route(own, max(bins[own][row], 16).bit_length())
            length = _fast_length(samples + 2 * reaches[row])
            return _Route(min(length, period) if next_fast_len(period) == period else length, None)

        self._groups: list[tuple[slice, FourierRows | BandRows]] = []
        widest: dict[int, int] = {}
        for (own, band), members in itertools.groupby(range(rows), route):
            numbers = list(members)
            at = slice(numbers[0], numbers[-1] + 1)
            if band is None:
                reach = own if own == period else (own - samples) // 2
                start = period + bank.mirrored
                group = FourierRows(_responses(taps[at], own, reach), start, samples)
                self._groups.append((at, group))
            else:
                width = max(bins[own][at])
                widest[own] = max(width, widest.get(own, 0))
                self._groups.append((at, BandRows(responses[own][at, :width].real, samples, own)))
        self._to_spectra = {own: spectrum_matrix(samples, own, n) for own, n in widest.items()}

    def __call__(self, signals: Tensor) -> Tensor:
        count, samples = signals.shape
        result = signals.new_empty(count, len(self._bank.responses), samples)
        with torch.autocast(signals.device.type, enabled=False):
            low = {period: signals @ matrix for period, matrix in self._to_spectra.items()}
            periods = self._bank.one_period(signals).repeat(1, 3)
            for rows, group in self._groups:
                spectra = low[group.period] if isinstance(group, BandRows) else group.fft(periods)
                chunk = windows_per_chunk((rows.stop - rows.start) * samples)
                outs = result[:, rows].split(chunk)
                for some, out in zip(spectra.split(chunk), outs, strict=True):
                    # On a CPU these two are faster than `sqrt`, and 0 still gives 0.
                    group.power(some, out).rsqrt_().reciprocal_()
        return result


def _responses(taps: Tensor, length: int, reach: int) -> Tensor:
    """The same filters on an FFT of another length, without their taps beyond `reach`."""
    period = taps.shape[1]
    lags = torch.arange(-min(reach, (period - 1) // 2), min(reach, period // 2) + 1)
    return torch.fft.fft(
        taps.new_zeros(len(taps), length).index_add_(1, lags % length, taps[:, lags])
    )


def _extents(energies: Tensor) -> list[int]:
    """For each row, after how many columns the rest is negligible."""
    rests = energies.flip(1).cumsum(1)
    return (rests > TOLERANCE**2 * rests[:, -1:]).sum(1).clamp(min=1).tolist()


def _fast_length(least: int) -> int:
    """Few lengths, so that rows share them."""
    return min(odd << (math.ceil(least / odd) - 1).bit_length() for odd in (1, 3, 5))
