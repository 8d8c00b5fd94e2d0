"""A size-keeping 3 x 3 convolution by Winograd's F(4 x 4, 3 x 3) (Lavin and Gray, 2016).

A tile of 4 x 4 outputs takes 36 products in place of 144. Channels and filters are whole vectors.
"""

import torch
from torch import Tensor

from ecgflow.kernels.matmul import ADD, SET, matmul
from ecgflow.kernels.running import (
    Array,
    Pointer,
    Vector,
    compiled,
    empty,
    in_threads,
    inlined,
    part,
    shares_of,
)
from ecgflow.kernels.simd import LANES, full, load, room_for, start, store

_TILES = 48  # At once. Their products then stay in the cache.
_POINTS = 36
_stack = room_for(2 * _POINTS)
# The taps as a polynomial at 0, 1, -1, 2, -2 and infinity, with the scales of the interpolation.
_OF_TAPS = [(6, 0, 0), (-4, -4, -4), (-4, 4, -4), (1, 2, 4), (1, -2, 4), (0, 0, 24)]


class WinogradConvolution:
    def __init__(self, images: Tensor, weight: Tensor, padding: int) -> None:
        self._images, self._weight = images.contiguous(), weight
        batch, height, width, channels = images.shape
        self._tiles = batch * -(-height // 4) * -(-width // 4)
        self._scratch = _POINTS * (_TILES * (channels + len(weight)) + 2 * LANES)
        taps = weight.new_tensor(_OF_TAPS) / 24
        self._to_points = torch.kron(taps, taps)

    def output(self) -> Tensor:
        return self._convolved(self._images, self._weight)

    def gradients(self, upstream: Tensor, wanted: tuple[bool, bool]) -> list[Tensor | None]:
        """Of the images and of the weights."""
        turned = self._weight.flip(2, 3).transpose(0, 1)
        return [
            self._convolved(upstream, turned) if wanted[0] else None,
            self._of_weights(upstream) if wanted[1] else None,
        ]

    def _convolved(self, images: Tensor, weight: Tensor) -> Tensor:
        points = self._to_points @ weight.permute(2, 3, 1, 0).reshape(9, -1)
        out = empty(*images.shape[:3], len(weight))
        in_threads(_output, self._tiles, images, points, out, scratch=self._scratch)
        return out

    def _of_weights(self, upstream: Tensor) -> Tensor:
        filters, channels = self._weight.shape[:2]
        sums = empty(shares_of(self._tiles), _POINTS, channels * filters).zero_()
        given = (self._images, upstream, sums)
        in_threads(_weight_gradient, self._tiles, *given, scratch=self._scratch)
        return (self._to_points.T @ sums.sum(0)).view(3, 3, channels, filters).permute(3, 2, 0, 1)


@inlined
def _six(at: Pointer, step: int) -> tuple[Vector, ...]:
    first = load(at), load(at + step), load(at + 2 * step)
    return (*first, load(at + 3 * step), load(at + 4 * step), load(at + 5 * step))


@inlined
def _inputs_to_points(source: Pointer, step: int, target: Pointer, apart: int) -> None:
    a, b, c, d, e, f = _six(source, step)
    four, five = full(4), full(5)
    even, odd, near, far = e - four * c, d - four * b, e - c, full(2) * (d - b)
    store(target, four * a - five * c + e)
    store(target + apart, even + odd)
    store(target + 2 * apart, even - odd)
    store(target + 3 * apart, near + far)
    store(target + 4 * apart, near - far)
    store(target + 5 * apart, four * b - five * d + f)


@inlined
def _points_to_outputs(source: Pointer, step: int, target: Pointer, apart: int) -> None:
    a, b, c, d, e, f = _six(source, step)
    store(target, a + (b + c) + (d + e))
    store(target + apart, (b - c) + full(2) * (d - e))
    store(target + 2 * apart, (b + c) + full(4) * (d + e))
    store(target + 3 * apart, (b - c) + full(8) * (d - e) + f)


@inlined
def _outputs_to_points(source: Pointer, step: int, target: Pointer, apart: int) -> None:
    """The transpose of the above."""
    a, b, c, d = load(source), load(source + step), load(source + 2 * step), load(source + 3 * step)
    even, odd = a + full(4) * c, full(2) * b + full(8) * d
    store(target, a)
    store(target + apart, (a + c) + (b + d))
    store(target + 2 * apart, (a + c) - (b + d))
    store(target + 3 * apart, even + odd)
    store(target + 4 * apart, even - odd)
    store(target + 5 * apart, d)


@inlined
def _corner(images: Array, tile: int) -> tuple[Pointer, int, int]:
    """The start of a tile's image, and its first row and column."""
    _, height, width, channels = images.shape
    down, across = (height + 3) // 4, (width + 3) // 4
    image = start(images) + tile // (down * across) * height * width * channels
    return image, tile // across % down * 4, tile % across * 4


@inlined
def _plane(images: Array) -> int:
    """The room for one point's [tile, channel]. The odd size spreads the points over the cache."""
    return _TILES * images.shape[3] + LANES


@part
def _to_points(images: Array, first: int, count: int, are_outputs: bool, points: Pointer) -> None:
    """[point, tile, channel], of the tiles' inputs or of their outputs."""
    (_, height, width, channels), plane = images.shape, _plane(images)
    side, row = 4 if are_outputs else 6, 6 * LANES
    values = _stack()
    half = values + 6 * row
    for tile in range(count):
        image, top, left = _corner(images, first + tile)
        top, left = top - (not are_outputs), left - (not are_outputs)
        is_inside = min(top, left) >= 0 and top + side <= height and left + side <= width
        for lane in range(0, channels, LANES):
            source = image + ((top * width + left) * channels + lane)
            down, across = width * channels, channels
            if not is_inside:
                for y in range(side):
                    for x in range(side):
                        is_there = 0 <= top + y < height and 0 <= left + x < width
                        value = load(source + (y * down + x * across)) if is_there else full(0)
                        store(values + (y * row + x * LANES), value)
                source, down, across = values, row, LANES
            target = points + (tile * channels + lane)
            if are_outputs:
                for x in range(4):
                    _outputs_to_points(source + x * across, down, half + x * LANES, row)
                for y in range(6):
                    _outputs_to_points(half + y * row, LANES, target + y * 6 * plane, plane)
            else:
                for x in range(6):
                    _inputs_to_points(source + x * across, down, half + x * LANES, row)
                for y in range(6):
                    _inputs_to_points(half + y * row, LANES, target + y * 6 * plane, plane)


@part
def _from_points(points: Pointer, first: int, count: int, out: Array) -> None:
    (_, height, width, filters), plane, row = out.shape, _plane(out), 6 * LANES
    half = _stack()
    values = half + 4 * row
    for tile in range(count):
        image, top, left = _corner(out, first + tile)
        for lane in range(0, filters, LANES):
            source = points + (tile * filters + lane)
            for x in range(6):
                _points_to_outputs(source + x * plane, 6 * plane, half + x * LANES, row)
            for y in range(min(4, height - top)):
                target = image + (((top + y) * width + left) * filters + lane)
                if left + 4 <= width:
                    _points_to_outputs(half + y * row, LANES, target, filters)
                    continue
                _points_to_outputs(half + y * row, LANES, values, LANES)
                for x in range(width - left):
                    store(target + x * filters, load(values + x * LANES))


@compiled
def _output(
    _: int, first: int, end: int, room: Array, images: Array, weight: Array, out: Array
) -> None:
    channels, filters = images.shape[3], out.shape[3]
    inputs, products = start(room), start(room) + _POINTS * _plane(images)
    for tile in range(first, end, _TILES):
        count = min(_TILES, end - tile)
        _to_points(images, tile, count, False, inputs)
        for point in range(_POINTS):
            left, own = inputs + point * _plane(images), products + point * _plane(out)
            right = (start(weight) + point * channels * filters, filters)
            matmul((count, channels, filters), (left, channels, 1), right, (own, filters), SET)
        _from_points(products, tile, count, out)


@compiled
def _weight_gradient(
    share: int, first: int, end: int, room: Array, images: Array, upstream: Array, sums: Array
) -> None:
    channels, filters = images.shape[3], upstream.shape[3]
    inputs, outputs = start(room), start(room) + _POINTS * _plane(images)
    for tile in range(first, end, _TILES):
        count = min(_TILES, end - tile)
        _to_points(images, tile, count, False, inputs)
        _to_points(upstream, tile, count, True, outputs)
        for point in range(_POINTS):
            left, right = inputs + point * _plane(images), outputs + point * _plane(upstream)
            total = (start(sums[share, point]), filters)
            matmul((channels, count, filters), (left, 1, channels), (right, filters), total, ADD)
