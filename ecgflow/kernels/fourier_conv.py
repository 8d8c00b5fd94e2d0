"""A size-keeping convolution with a large, odd kernel, through the frequency domain.

Transforms are products with cosines and sines along each axis. That gives four real numbers for
each pair of frequencies (u, v) from zero up, which `_pair_up` turns into the complex values at
(u, v) and (u, -v). The weights' spectrum would take hundreds of megabytes, and so is made a
cache-sized piece at a time, which is faster than reading it. It takes whole vectors.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from ecgflow.kernels.matmul import ADD, SET, SUBTRACT, matmul
from ecgflow.kernels.running import Array, Pointer, compiled, empty, in_threads, part
from ecgflow.kernels.simd import LANES, load, start, store

_ROWS = 6  # Of a spectrum, in one piece of work: three frequencies' cosine and sine.


class FourierConvolution:
    """It keeps the images' spectrum for the weights' gradient."""

    def __init__(self, images: Tensor, weight: Tensor, padding: int) -> None:
        self._weight, self._size = weight, images.shape[1:3]
        down, across = (_waves(size, weight.shape[2]) for size in self._size)
        self._of_signals, self._of_taps = zip(down, across, strict=True)
        self._pieces = -(-len(down[0]) // _ROWS)
        self._spectrum = self._transformed(images.contiguous())

    def output(self) -> Tensor:
        return self._convolved(self._spectrum, self._weight)

    def gradients(self, upstream: Tensor, wanted: tuple[bool, bool]) -> list[Tensor | None]:
        """Of the images and of the weights."""
        spectrum, turned = self._transformed(upstream), self._weight.flip(2, 3).transpose(0, 1)
        return [
            self._convolved(spectrum, turned) if wanted[0] else None,
            self._of_weights(spectrum) if wanted[1] else None,
        ]

    def _transformed(self, images: Tensor) -> Tensor:
        """[row, column, batch, channel]"""
        batch, _, width, channels = images.shape
        rows, columns = map(len, self._of_signals)
        spectrum, scratch = empty(rows, columns, batch, channels), rows * width * channels
        in_threads(_transform, batch, images, *self._of_signals, spectrum, scratch=scratch)
        return spectrum

    def _convolved(self, spectrum: Tensor, weight: Tensor) -> Tensor:
        (rows, columns, batch, channels), (filters, _, side, _) = spectrum.shape, weight.shape
        taps = weight.unflatten(0, (-1, LANES)).permute(0, 3, 4, 2, 1).contiguous()
        product, out = empty(rows, columns, batch, filters), empty(batch, *self._size, filters)
        scratch = (_ROWS * side + 2 * _ROWS) * (channels + 1) * LANES
        given = (spectrum, taps, *self._of_taps, product)
        in_threads(_multiply, self._pieces * len(taps), *given, scratch=scratch)
        scratch = rows * self._size[1] * filters
        in_threads(_transform_back, batch, product, *self._of_signals, out, scratch=scratch)
        return out

    def _of_weights(self, upstream: Tensor) -> Tensor:
        (rows, columns, *_), (filters, channels, side, _) = upstream.shape, self._weight.shape
        down, across = self._of_taps
        halfway = empty(filters // LANES, rows, side, channels, LANES)
        given, scratch = (self._spectrum, upstream, across, halfway), 2 * columns * (channels + 1)
        in_threads(_weight_gradient, rows // 2 * len(halfway), *given, scratch=scratch * LANES)
        taps = torch.bmm(down.T.expand(len(halfway), -1, -1), halfway.flatten(2))
        return taps.view(-1, side, side, channels, LANES).permute(0, 4, 3, 1, 2).flatten(0, 1)


@lru_cache(16)
def _waves(size: int, side: int) -> tuple[Tensor, Tensor]:
    """[each frequency's cosine and sine, position], for a signal and for a kernel's taps.

    The taps' also hold the scale of the inverse, which is then the signal's transpose.
    """
    period = size + side // 2  # The shortest in which the kernel wraps only onto zeros.
    with torch.inference_mode(False), torch.device("cpu"):
        numbers = torch.arange(period // 2 + 1).double()[:, None]
        # A frequency also stands for its negative, unless it is its own.
        scales = (1 + (2 * numbers % period > 0)).double() / period / math.sqrt(2)

        def waves(positions: Tensor, scale: Tensor | float) -> Tensor:
            angles = 2 * math.pi / period * numbers * positions
            return (
                torch.stack([scale * angles.cos(), scale * angles.sin()], 1).flatten(0, 1).float()
            )

        return waves(torch.arange(size), 1), waves(side // 2 - torch.arange(side), scales)


@part
def _pair_up(at: Pointer, down: int, across: int, pairs: int, size: int, back: bool) -> None:
    """In place, on two rows of `pairs` of columns. Each then holds real and imaginary parts."""
    for pair in range(pairs):
        for lane in range(0, size, LANES):
            upper = at + (2 * pair * across + lane)
            lower = upper + down
            a, b, c, d = load(upper), load(upper + across), load(lower), load(lower + across)
            a, b, c, d = (a + c, b - d, b + d, c - a) if back else (a - d, c + b, a + d, c - b)
            store(upper, a)
            store(upper + across, b)
            store(lower, c)
            store(lower + across, d)


@compiled
def _transform(
    _: int, first: int, end: int, room: Array, images: Array, down: Array, across: Array, out: Array
) -> None:
    (batch, height, width, channels), rows, columns = images.shape, len(down), len(across)
    line, cell = width * channels, batch * channels
    for image in range(first, end):
        own = (start(images[image]), line)
        matmul((rows, height, line), (start(down), height, 1), own, (start(room), line), SET)
        for row in range(rows):
            source, target = start(room) + row * line, start(out[row]) + image * channels
            waves = (start(across), width, 1)
            matmul((columns, width, channels), waves, (source, channels), (target, cell), SET)
            if row % 2:
                upper = target + -columns * cell
                _pair_up(upper, columns * cell, cell, columns // 2, channels, False)


@compiled
def _transform_back(
    _: int, first: int, end: int, room: Array, given: Array, down: Array, across: Array, out: Array
) -> None:
    """It uses `given` up."""
    (batch, height, width, channels), rows, columns = out.shape, len(down), len(across)
    line, cell = width * channels, batch * channels
    for image in range(first, end):
        for row in range(rows):
            source, target = start(given[row]) + image * channels, start(room) + row * line
            if row % 2 == 0:
                _pair_up(source, columns * cell, cell, columns // 2, channels, True)
            waves = (start(across), 1, width)
            matmul((width, columns, channels), waves, (source, cell), (target, channels), SET)
        own = (start(out[image]), line)
        matmul((height, rows, line), (start(down), 1, height), (start(room), line), own, SET)


@compiled
def _multiply(
    _: int,
    first: int,
    end: int,
    room: Array,
    given: Array,
    taps: Array,
    down: Array,
    across: Array,
    out: Array,
) -> None:
    """`taps` are [vector of filters, row, column, channel, lane]."""
    (rows, columns, batch, channels), (vectors, side), filters = (
        given.shape,
        taps.shape[:2],
        out.shape[3],
    )
    size, shape = channels * LANES, (batch, channels, LANES)
    halfway, apart = start(room), size + LANES
    weights = halfway + _ROWS * side * size
    for piece in range(first, end):
        top, vector = piece // vectors * _ROWS, piece % vectors
        count, line = min(_ROWS, rows - top), side * size
        own = (start(taps[vector]), line)
        matmul((count, side, line), (start(down[top:]), side, 1), own, (halfway, line), SET)
        for row in range(0, count, 2):
            for left in range(0, columns, _ROWS):
                some, waves = min(_ROWS, columns - left), (start(across[left:]), side, 1)
                for half in range(2):
                    source, target = halfway + (row + half) * line, weights + half * _ROWS * apart
                    matmul((some, side, size), waves, (source, size), (target, apart), SET)
                _pair_up(weights, _ROWS * apart, apart, some // 2, size, False)
                for half in range(2):
                    for column in range(0, some, 2):
                        cell = ((top + row + half) * columns + left + column) * batch
                        x = start(given) + cell * channels
                        w = weights + (half * _ROWS + column) * apart
                        y = start(out) + (cell * filters + vector * LANES)
                        a, b = (x, channels, 1), (x + batch * channels, channels, 1)
                        c, d = (w, LANES), (w + apart, LANES)
                        real, imaginary = (y, filters), (y + batch * filters, filters)
                        matmul(shape, a, c, real, SET)
                        matmul(shape, b, d, real, SUBTRACT)
                        matmul(shape, a, d, imaginary, SET)
                        matmul(shape, b, c, imaginary, ADD)


@compiled
def _weight_gradient(
    _: int,
    first: int,
    end: int,
    room: Array,
    given: Array,
    upstream: Array,
    across: Array,
    out: Array,
) -> None:
    """`out` is [vector of filters, the spectrum's row, the kernel's column, channel, lane]."""
    (_, columns, batch, channels), filters = given.shape, upstream.shape[3]
    vectors, side, size, shape = len(out), out.shape[2], channels * LANES, (channels, batch, LANES)
    apart = size + LANES
    for piece in range(first, end):
        top, vector = piece // vectors * 2, piece % vectors
        for number in range(0, 2 * columns, 2):
            cell = (top * columns + number) * batch
            x, y = (
                start(given) + cell * channels,
                start(upstream) + (cell * filters + vector * LANES),
            )
            a, b = (x, 1, channels), (x + batch * channels, 1, channels)
            c, d = (y, filters), (y + batch * filters, filters)
            w = start(room) + number * apart
            real, imaginary = (w, LANES), (w + apart, LANES)
            matmul(shape, a, c, real, SET)
            matmul(shape, b, d, real, ADD)
            matmul(shape, a, d, imaginary, SET)
            matmul(shape, b, c, imaginary, SUBTRACT)
        _pair_up(start(room), columns * apart, apart, columns // 2, size, True)
        for half in range(2):
            source, target = start(room) + half * columns * apart, start(out[vector, top + half])
            waves = (start(across), 1, side)
            matmul((side, columns, size), waves, (source, apart), (target, size), SET)
