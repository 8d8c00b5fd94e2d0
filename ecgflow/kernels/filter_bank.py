"""A filter bank's magnitudes, in one pass for each row and for 16 signals at once.

A row's band is shifted to 0 Hz, which changes no magnitude. A short inverse FFT then gives its
output at a low rate, and seven taps interpolate each sample from that. Dividing the band by those
taps' own response beforehand leaves only their aliases as an error, as in a non-uniform FFT.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from ecgflow.kernels.fft import CELL, bit_reversed, inverse_fft, put, times, twiddles
from ecgflow.kernels.running import Array, Pointer, compiled, empty, in_threads, part, shares_of
from ecgflow.kernels.simd import LANES, full, load, root, spread, start, store, transpose

_TAPS, _SHAPE = 7, 17.5  # Of a Kaiser window.
# As shares of a filter's peak: what may be left out of its band, and the largest alias.
_NEGLIGIBLE, _ALIAS = 2e-7, 5e-7


class FilterBank:
    """`responses` are [row, bin] over one period. The result starts `offset` samples into it."""

    def __init__(self, responses: Array, samples: int, offset: int) -> None:
        if samples < LANES:
            raise ValueError(f"A filter bank needs {LANES} samples or more, not {samples}.")
        self._period = period = responses.shape[1]
        self._samples = samples
        self._is_one_sided = not responses[:, period // 2 + 1 :].any()
        sizes, bins, places, gains = zip(*map(_planned, responses), strict=True)
        distinct, tables = np.unique(sizes, return_inverse=True)
        ends = np.cumsum([0, *map(len, bins)])
        # In whole blocks, of which the last reaches back.
        blocks = np.arange(0, samples, LANES).clip(max=samples - LANES)
        moments = offset + (blocks[:, None] + np.arange(LANES)).ravel()
        firsts, taps = zip(*(_taps(moments, period, size) for size in distinct), strict=True)
        self._plan = (
            np.column_stack([sizes, tables, ends[:-1], ends[1:]]).astype(np.int64),
            np.column_stack([np.concatenate(bins), np.concatenate(places)]).astype(np.int32),
            np.concatenate(gains).astype(np.complex64).view(np.float32),
            np.stack(firsts).astype(np.int32),
            np.stack(taps).astype(np.float32),
            twiddles(max(sizes)),
        )
        self._scratch = (max(sizes) + _TAPS) * CELL + len(moments) * LANES

    def __call__(self, periods: Tensor) -> Tensor:
        """[signal, time], which zeros fill up to the period, to [signal, row, sample]."""
        transform = torch.fft.rfft if self._is_one_sided else torch.fft.fft
        # In float32, the rounding errors of a strong drift would reach every bin.
        spectra = torch.view_as_real(transform(periods.double(), self._period)).float()
        groups, out = (
            -(-len(periods) // LANES),
            empty(len(periods), len(self._plan[0]), self._samples),
        )
        spectra = torch.nn.functional.pad(spectra, (0, 0, 0, 0, 0, -len(periods) % LANES))
        cells = spectra.view(groups, LANES, -1, 2).permute(0, 2, 3, 1).contiguous()
        shares = shares_of(groups * out.shape[1])
        in_threads(_magnitudes, shares, shares, cells, *self._plan, out, scratch=self._scratch)
        return out


def _planned(response: Array) -> tuple[int, Array, Array, Array]:
    """The size of a row's FFT, and for each bin of its band a place in that and a gain."""
    period, strengths = len(response), np.abs(response)
    bins = np.flatnonzero(strengths > _NEGLIGIBLE * strengths.max())
    if not len(bins):
        return LANES, bins, bins, response[bins]
    strengths = strengths[bins] / strengths.max()
    offsets = bins - round(np.average(bins, weights=strengths))
    size = max(LANES, 1 << int(2 * np.abs(offsets).max()).bit_length())
    is_exact = period.bit_count() == 1  # At the period's own size, nothing is interpolated.
    while (
        not (is_exact and size >= period) and (strengths * _aliases(offsets / size)).max() > _ALIAS
    ):
        size *= 2
    if is_exact and size >= period:
        return period, bins, bit_reversed(bins, period), response[bins] / period
    gains = response[bins] / period / _response_of_taps(offsets / size)
    return size, bins, bit_reversed(offsets % size, size), gains


def _window(distances: Array) -> Array:
    inside = (1 - (2 * distances / _TAPS) ** 2).clip(0)
    return (np.i0(_SHAPE * np.sqrt(inside)) - 1) / np.i0(_SHAPE)


def _response_of_taps(cycles: Array) -> Array:
    """The Fourier transform of `_window`."""
    roots = np.sqrt((np.pi * _TAPS * cycles) ** 2 - _SHAPE**2 + 0j)
    return _TAPS * (np.sinc(roots / np.pi).real - np.sinc(_TAPS * cycles)) / np.i0(_SHAPE)


@cache
def _alias_table() -> tuple[Array, Array]:
    cycles = np.linspace(0, 0.5, 257)
    aliases = _response_of_taps(cycles + np.array([-3, -2, -1, 1, 2, 3])[:, None])
    return cycles, np.linalg.norm(aliases, axis=0) / _response_of_taps(cycles)


def _aliases(cycles: Array) -> Array:
    return np.interp(np.abs(cycles), *_alias_table())


def _taps(moments: Array, period: int, size: int) -> tuple[Array, Array]:
    """For each moment, the first of the samples that it is made of, and their weights."""
    if size == period:
        return moments, np.eye(_TAPS)[0 * moments]
    firsts = np.ceil(moments * size / period - _TAPS / 2).astype(int)
    return firsts % size, _window((moments * size / period - firsts)[:, None] - np.arange(_TAPS))


@part
def _interpolate(cells: Pointer, firsts: Array, taps: Array, blocks: Pointer) -> None:
    """The magnitudes, in squares of [signal, sample]."""
    weights = start(taps)
    for block in range(0, len(firsts), LANES):
        square = blocks + block * LANES
        for sample in range(LANES):
            at = cells + firsts[np.uintp(block + sample)] * CELL
            real, imaginary = load(at) * spread(weights), load(at + LANES) * spread(weights)
            for tap in range(1, _TAPS):
                real += load(at + tap * CELL) * spread(weights + tap)
                imaginary += load(at + (tap * CELL + LANES)) * spread(weights + tap)
            store(square + sample * LANES, root(real * real + imaginary * imaginary))
            weights += _TAPS
        transpose(square)


@compiled
def _magnitudes(
    share: int,
    first: int,
    end: int,
    room: Array,
    shares: int,
    spectra: Array,
    rows: Array,
    bins: Array,
    gains: Array,
    firsts: Array,
    taps: Array,
    turns: Array,
    out: Array,
) -> None:
    """The shares take rows in turn, because neighbours cost alike."""
    (signals, count, samples), cells = out.shape, start(room)
    for piece in range(share, len(spectra) * count if end > first else 0, shares):
        group, row = piece // count, piece % count
        size, table, spectrum = rows[row, 0], rows[row, 1], start(spectra[group])
        for cell in range(size):
            put(cells + cell * CELL, full(0), full(0))
        for entry in range(rows[row, 2], rows[row, 3]):
            real, imaginary = times(spectrum + bins[entry, 0] * CELL, start(gains) + 2 * entry)
            put(cells + bins[entry, 1] * CELL, real, imaginary)
        inverse_fft(cells, size, start(turns))
        for lane in range(0, _TAPS * CELL, LANES):  # The period goes round.
            store(cells + (size * CELL + lane), load(cells + lane))
        blocks = cells + (size + _TAPS) * CELL
        _interpolate(cells, firsts[table], taps[table], blocks)
        for signal in range(min(LANES, signals - group * LANES)):
            own = start(out[group * LANES + signal, row])
            for block in range(0, samples, LANES):
                store(own + min(block, samples - LANES), load(blocks + (block + signal) * LANES))
