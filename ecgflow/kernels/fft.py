"""An inverse FFT of as many signals as a vector has lanes."""

import numpy as np

from ecgflow.kernels.running import Array, Pointer, Vector, inlined, part
from ecgflow.kernels.simd import LANES, load, spread, store

CELL = 2 * LANES  # A vector of real parts, and one of imaginary parts.


def bit_reversed(positions: Array, size: int) -> Array:
    bits = range(size.bit_length() - 1)
    return sum((((positions >> bit) & 1) << bits[-1 - bit] for bit in bits), 0 * positions)


def twiddles(largest: int) -> Array:
    """Row `span + k` has w, w² and w³ as real and imaginary parts, for w = exp(2πi k / 4 span)."""
    rows = np.arange(max(2, largest // 2)).clip(1)
    spans = 2 ** np.floor(np.log2(rows))
    turns = np.exp(2j * np.pi * ((rows - spans) / (4 * spans))[:, None] * [1, 2, 3])
    return turns.astype(np.complex64).view(np.float32)


@inlined
def times(at: Pointer, factor: Pointer) -> tuple[Vector, Vector]:
    """A cell times one complex number."""
    real, imaginary, a, b = load(at), load(at + LANES), spread(factor), spread(factor + 1)
    return real * a - imaginary * b, real * b + imaginary * a


@inlined
def put(at: Pointer, real: Vector, imaginary: Vector) -> None:
    store(at, real)
    store(at + LANES, imaginary)


@part
def inverse_fft(cells: Pointer, size: int, turns: Pointer) -> None:
    """In place and unscaled, from bit-reversed order. `size` is a power of two."""
    span = 1
    if size & 0x2AAAAAAA:  # An odd power needs one stage of two.
        span = 2
        for pair in range(0, size * CELL, 2 * CELL):
            at = cells + pair
            a, b, c, d = load(at), load(at + LANES), load(at + CELL), load(at + (CELL + LANES))
            put(at, a + c, b + d)
            put(at + CELL, a - c, b - d)
    while span < size:
        step = span * CELL
        for group in range(0, size, 4 * span):
            for k in range(span):
                at, turn = cells + (group + k) * CELL, turns + 6 * (span + k)
                a, ai, (b, bi) = load(at), load(at + LANES), times(at + step, turn + 2)
                (c, ci), (d, di) = times(at + 2 * step, turn), times(at + 3 * step, turn + 4)
                a, ai, b, bi = a + b, ai + bi, a - b, ai - bi
                c, ci, d, di = c + d, ci + di, c - d, ci - di
                put(at, a + c, ai + ci)
                put(at + step, b - di, bi + d)
                put(at + 2 * step, a - c, ai - ci)
                put(at + 3 * step, b + di, bi - d)
        span *= 4
