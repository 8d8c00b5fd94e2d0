"""Batch norm, ReLU and max-pooling at stride 2, with one pass over the large maps each way.

Batch norm only scales and shifts a channel, so pooling can come first: of the largest values, or
of the smallest where the scale is negative. Maps are [batch, height, width, channel], with whole
vectors of channels.
"""

import torch
from torch import Tensor

from ecgflow.kernels.running import Array, Vector, compiled, empty, in_threads, inlined
from ecgflow.kernels.simd import (
    LANES,
    full,
    load,
    load_bytes,
    start,
    store,
    store_bytes,
    where_above,
    where_equal,
)


class NormPool:
    """Pools `maps` at once. With `measures`, it also finds the batch's `mean` and `variance`."""

    def __init__(self, maps: Tensor, scale: Tensor, side: int, measures: bool) -> None:
        batch, height, width, channels = maps.shape
        shape = (batch, (height - side) // 2 + 1, (width - side) // 2 + 1, channels)
        self._maps, self._side, self._measures = maps, side, measures
        self._pooled, self._places = empty(*shape), maps.new_empty(shape, dtype=torch.uint8)
        self.count = batch * height * width
        # Of each row. Around a value of the maps, so that an offset costs no digits.
        sums, origin = empty(batch, height * measures, 2, channels), maps[0, 0, 0]
        signs = torch.where(scale < 0, -1, 1).to(maps)
        in_threads(
            _pool, batch * shape[1], maps, signs, origin, side, self._pooled, self._places, sums
        )
        if measures:
            first, second = sums.sum((0, 1), dtype=torch.float64) / self.count
            self.mean, self.variance = (
                (origin + first).float(),
                (second - first**2).clamp(0).float(),
            )

    def output(self, mean: Tensor, inverse_spread: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
        self._inverse_spread, self._gain = inverse_spread, scale * inverse_spread
        self._line = torch.stack([mean, self._gain, shift])
        out = torch.empty_like(self._pooled)
        in_threads(_activate, len(out) * out.shape[1], self._pooled, self._line, out)
        return out

    def gradients(self, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of the maps, the scale and the shift."""
        rows, out = len(upstream) * upstream.shape[1], torch.empty_like(self._maps)
        sums = empty(rows, 2, upstream.shape[3])
        in_threads(_sum_active, rows, self._pooled, self._line, upstream, sums)
        of_shift, of_scale = sums.sum(0, dtype=torch.float64).float()
        of_scale = of_scale * self._inverse_spread
        # Through the batch's statistics, every value of a map gets a part of the gradient.
        parts = torch.stack([of_shift, of_scale * self._inverse_spread]) * -self._gain / self.count
        given = (self._maps, self._pooled, self._places, self._line, parts, upstream, out)
        in_threads(_unpool, len(out), self._side, self._measures, *given)
        return out, of_scale, of_shift


@compiled
def _pool(
    _: int,
    first: int,
    end: int,
    room: Array,
    maps: Array,
    signs: Array,
    origin: Array,
    side: int,
    pooled: Array,
    places: Array,
    sums: Array,
) -> None:
    (_, height, width, channels), (_, rows, columns, _) = maps.shape, pooled.shape
    for number in range(first, end):
        image, row = number // rows, number % rows
        for column in range(columns):
            for lane in range(0, channels, LANES):
                corner = start(maps) + (
                    ((image * height + 2 * row) * width + 2 * column) * channels + lane
                )
                sign = load(start(signs) + lane)
                best, place, here = load(corner) * sign, full(0), full(0)
                for y in range(side):
                    for x in range(side):
                        value = load(corner + (y * width + x) * channels) * sign
                        place = where_above(value, best, here, place)
                        best, here = where_above(value, best, value, best), here + full(1)
                at = (number * columns + column) * channels + lane
                store(start(pooled) + at, best * sign)
                store_bytes(start(places) + at, place)
        # The rows that it has just read. The last also takes those that no pool covers.
        for line in range(2 * row, min(sums.shape[1], height if row == rows - 1 else 2 * row + 2)):
            values, own = start(maps[image, line]), start(sums[image, line])
            for lane in range(0, channels, LANES):
                centre, total, squares = load(start(origin) + lane), full(0), full(0)
                for x in range(width):
                    value = load(values + (x * channels + lane)) - centre
                    total, squares = total + value, squares + value * value
                store(own + lane, total)
                store(own + (channels + lane), squares)


@inlined
def _normed(value: Vector, line: Array, lane: int) -> Vector:
    """`line` is [mean, gain and shift, channel]."""
    at, channels = start(line) + lane, line.shape[1]
    return (value - load(at)) * load(at + channels) + load(at + 2 * channels)


@compiled
def _activate(
    _: int, first: int, end: int, room: Array, pooled: Array, line: Array, out: Array
) -> None:
    _, _, columns, channels = pooled.shape
    for pixel in range(first * columns, end * columns):
        for lane in range(0, channels, LANES):
            at = pixel * channels + lane
            value = _normed(load(start(pooled) + at), line, lane)
            store(start(out) + at, where_above(value, full(0), value, full(0)))


@inlined
def _if_active(pooled: Array, line: Array, upstream: Array, at: int, lane: int) -> Vector:
    value = _normed(load(start(pooled) + at), line, lane)
    return where_above(value, full(0), load(start(upstream) + at), full(0))


@compiled
def _sum_active(
    _: int,
    first: int,
    end: int,
    room: Array,
    pooled: Array,
    line: Array,
    upstream: Array,
    sums: Array,
) -> None:
    _, _, columns, channels = pooled.shape
    for row in range(first, end):
        own = start(sums[row])
        for lane in range(0, 2 * channels, LANES):
            store(own + lane, full(0))
        for pixel in range(row * columns, (row + 1) * columns):
            for lane in range(0, channels, LANES):
                at = pixel * channels + lane
                gradient = _if_active(pooled, line, upstream, at, lane)
                centred = load(start(pooled) + at) - load(start(line) + lane)
                store(own + lane, load(own + lane) + gradient)
                store(own + (channels + lane), load(own + (channels + lane)) + gradient * centred)


@compiled
def _unpool(
    _: int,
    first: int,
    end: int,
    room: Array,
    side: int,
    measures: bool,
    maps: Array,
    pooled: Array,
    places: Array,
    line: Array,
    parts: Array,
    upstream: Array,
    out: Array,
) -> None:
    (_, height, width, channels), (_, rows, columns, _) = maps.shape, pooled.shape
    for image in range(first, end):
        for y in range(height):
            values, target = start(maps[image, y]), start(out[image, y])
            for x in range(width):
                for lane in range(0, channels, LANES):
                    own = full(0)
                    if measures:
                        centred = load(values + (x * channels + lane)) - load(start(line) + lane)
                        slope = load(start(parts) + (channels + lane))
                        own = load(start(parts) + lane) + slope * centred
                    store(target + (x * channels + lane), own)
            # The row of pools that ends here.
            row, is_between = (y - side + 1) // 2, (y - side + 1) % 2
            if is_between or not 0 <= row < rows:
                continue
            for column in range(columns):
                for lane in range(0, channels, LANES):
                    at = ((image * rows + row) * columns + column) * channels + lane
                    gain = load(start(line) + (channels + lane))
                    gradient = _if_active(pooled, line, upstream, at, lane) * gain
                    corner = target + (((1 - side) * width + 2 * column) * channels + lane)
                    place, here = load_bytes(start(places) + at), full(0)
                    for down in range(side):
                        for across in range(side):
                            cell = corner + (down * width + across) * channels
                            store(cell, load(cell) + where_equal(place, here, gradient))
                            here += full(1)
