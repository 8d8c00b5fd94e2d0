"""The matrix product that the other kernels are built on. It works on one thread, in the cache."""

from collections.abc import Callable
from typing import Any

from llvmlite import binding

from ecgflow.kernels.running import Pointer, part
from ecgflow.kernels.simd import LANES, load, room_for, store
from ecgflow.kernels.tiles import tile

SET, ADD, SUBTRACT = 0, 1, -1
_DEPTH = 256  # Of one panel of the right matrix.
_Shape = tuple[int, int, int]
_Left = tuple[Pointer, int, int]
_Rows = tuple[Pointer, int]


def _in_panels(height: int, vectors: int) -> Callable[..., None]:
    """A product by tiles of this size. Four rows serve for what sixes leave of a power of two."""
    whole, low = tile(height, vectors), tile(4, vectors)
    width, stack = vectors * LANES, room_for(_DEPTH * vectors)

    @part
    def product(shape: _Shape, left: _Left, right: _Rows, out: _Rows, mode: int) -> None:
        (rows, depth, columns), (a, a_row, a_column) = shape, left
        (b, b_row), (c, c_row), packed = right, out, stack()
        for done in range(0, depth, _DEPTH):
            count, how = min(_DEPTH, depth - done), ADD if done and mode == SET else mode
            for column in range(0, columns, width):
                panel, apart = b + (done * b_row + column), b_row
                # Rows that lie far apart would push each other out of the cache.
                if apart != width and rows > height:
                    for step in range(count):
                        for lane in range(0, width, LANES):
                            value = load(panel + (step * apart + lane))
                            store(packed + (step * width + lane), value)
                    panel, apart = packed, width
                for row in range(0, rows, height):
                    own = a + (row * a_row + done * a_column), a_row, a_column
                    target = c + (row * c_row + column), c_row
                    if rows - row > 4:
                        whole((rows - row, count), own, (panel, apart), target, how)
                    else:
                        low((rows - row, count), own, (panel, apart), target, how)

    return product


def matmul_for(has_avx512: bool) -> Any:
    """The sums of a tile fill the processor's registers. Every tile gives the same digits."""
    if not has_avx512:
        return _in_panels(6, 1)
    wide, narrow = _in_panels(6, 4), _in_panels(8, 1)

    @part
    def either(shape: _Shape, left: _Left, right: _Rows, out: _Rows, mode: int) -> None:
        if shape[2] % (4 * LANES):
            narrow(shape, left, right, out, mode)
        else:
            wide(shape, left, right, out, mode)

    return either


def _has_avx512() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot ask every processor, but it can ask any with AVX-512.
        return False


# Its shape is (rows, depth, columns), with whole vectors of columns. Each matrix is its start and
# the step between its rows. The left one also has that between its columns.
matmul = matmul_for(_has_avx512())
