"""A convolution of few channels, as a product with one output row's patches at a time.

Like the other convolutions here, it takes images [batch, height, width, channel] and torch's
weights, has stride 1 and no bias, and needs whole vectors of filters.
"""

import torch
from torch import Tensor

from ecgflow.kernels.matmul import ADD, SET, matmul
from ecgflow.kernels.running import Array, Pointer, compiled, empty, in_threads, part, shares_of
from ecgflow.kernels.simd import LANES, load, start, store


class PatchConvolution:
    """It keeps the padded images for the weights' gradient."""

    def __init__(self, images: Tensor, weight: Tensor, padding: int) -> None:
        self._padding, self._shape, self._side = padding, weight.shape, weight.shape[2]
        # With spare columns, since a row of a patch is copied in whole vectors.
        self._padded = torch.nn.functional.pad(
            images, (0, 0, padding, padding + LANES, *[padding] * 2)
        )
        self._padded = self._padded.contiguous()
        self._weight = weight.permute(2, 3, 1, 0)
        self._size = [side + 2 * padding - self._side + 1 for side in images.shape[1:3]]
        self._span = -(-self._side * images.shape[3] // LANES) * LANES
        self._scratch = self._size[1] * self._side * self._span + LANES

    def output(self) -> Tensor:
        out = empty(len(self._padded), *self._size, self._shape[0])
        given = (self._padded, self._weight.flatten(0, 2).contiguous(), out)
        in_threads(_output, len(out) * out.shape[1], *given, scratch=self._scratch)
        return out

    def gradients(self, upstream: Tensor, wanted: tuple[bool, bool]) -> list[Tensor | None]:
        """Of the images and of the weights."""
        return [
            self._of_images(upstream) if wanted[0] else None,
            self._of_weights(upstream) if wanted[1] else None,
        ]

    def _of_weights(self, upstream: Tensor) -> Tensor:
        rows = len(upstream) * upstream.shape[1]
        sums = empty(shares_of(rows), *self._weight.flatten(0, 2).shape).zero_()
        in_threads(_weight_gradient, rows, self._padded, upstream, sums, scratch=self._scratch)
        return sums.sum(0).view(self._weight.shape).permute(3, 2, 0, 1)

    def _of_images(self, upstream: Tensor) -> Tensor:
        rows = self._weight.flatten(1, 2).permute(2, 0, 1)
        rows = torch.nn.functional.pad(rows, (0, self._span - rows.shape[2])).contiguous()
        padded = torch.zeros_like(self._padded)
        in_threads(_image_gradient, len(padded), upstream, rows, padded, scratch=self._scratch)
        (_, height, width, _), edge = padded.shape, self._padding
        return padded[:, edge : height - edge, edge : width - edge - LANES]


@part
def _patches(padded: Array, row: int, height: int, width: int, into: Pointer) -> int:
    """[width, depth] for a row of the batch's output. Returns the depth."""
    _, lines, columns, channels = padded.shape
    side = lines - height + 1
    source = start(padded) + (row // height * lines + row % height) * columns * channels
    for column in range(width):
        for line in range(side):
            at = source + (line * columns + column) * channels
            for lane in range(0, side * channels, LANES):
                store(into + lane, load(at + lane))  # The next one writes over what is too much.
            into += side * channels
    return side * side * channels


@compiled
def _output(
    _: int, first: int, end: int, room: Array, padded: Array, weight: Array, out: Array
) -> None:
    _, height, width, filters = out.shape
    for row in range(first, end):
        depth = _patches(padded, row, height, width, start(room))
        own = (start(out) + row * width * filters, filters)
        matmul((width, depth, filters), (start(room), depth, 1), (start(weight), filters), own, SET)


@compiled
def _weight_gradient(
    share: int, first: int, end: int, room: Array, padded: Array, upstream: Array, sums: Array
) -> None:
    _, height, width, filters = upstream.shape
    total = (start(sums[share]), filters)
    for row in range(first, end):
        depth = _patches(padded, row, height, width, start(room))
        own = (start(upstream) + row * width * filters, filters)
        matmul((depth, width, filters), (start(room), 1, depth), own, total, ADD)


@compiled
def _image_gradient(
    _: int, first: int, end: int, room: Array, upstream: Array, weight: Array, padded: Array
) -> None:
    (_, height, width, filters), (_, side, span) = upstream.shape, weight.shape
    channels, depth = padded.shape[3], side * span
    apart = -(-span // channels)  # Patches that overlap would wait for each other's sums.
    for image in range(first, end):
        for row in range(height):
            own = (start(upstream[image, row]), filters, 1)
            matmul((width, filters, depth), own, (start(weight), depth), (start(room), depth), SET)
            for offset in range(apart):
                for line in range(side):
                    target, source = start(padded[image, row + line]), start(room) + line * span
                    for column in range(offset, width, apart):
                        for lane in range(0, span, LANES):
                            at = target + (column * channels + lane)
                            store(at, load(at) + load(source + (column * depth + lane)))
