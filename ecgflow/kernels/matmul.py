"""The matrix product that the other kernels are built on. It works on one thread, in the cache."""

from ecgflow.kernels.running import Pointer, Vector, inlined, part
from ecgflow.kernels.simd import LANES, STACK_VECTORS, full, load, spread, stack, store

SET, ADD, SUBTRACT = 0, 1, -1


@inlined
def _put(at: Pointer, values: Vector, mode: int) -> None:
    store(at, values if mode == SET else load(at) + values * full(mode))


@inlined
def _six_rows(
    rows: int, depth: int, a: Pointer, a_row: int, a_column: int, panel: Pointer
) -> tuple[Vector, ...]:
    """Their sums fill AVX2's registers. Past the last of `rows`, that one is repeated."""
    last = rows - 1
    r1, r2, r3 = min(1, last) * a_row, min(2, last) * a_row, min(3, last) * a_row
    r4, r5 = min(4, last) * a_row, min(5, last) * a_row
    s0 = s1 = s2 = s3 = s4 = s5 = full(0)
    for _ in range(depth):
        b = load(panel)
        s0 += spread(a) * b
        s1 += spread(a + r1) * b
        s2 += spread(a + r2) * b
        s3 += spread(a + r3) * b
        s4 += spread(a + r4) * b
        s5 += spread(a + r5) * b
        a, panel = a + a_column, panel + LANES
    return s0, s1, s2, s3, s4, s5


@inlined
def _four_rows(
    rows: int, depth: int, a: Pointer, a_row: int, a_column: int, panel: Pointer
) -> tuple[Vector, ...]:
    """For what sixes leave of a power of two."""
    r1, r2, r3 = min(1, rows - 1) * a_row, min(2, rows - 1) * a_row, (rows - 1) * a_row
    s0 = s1 = s2 = s3 = full(0)
    for _ in range(depth):
        b = load(panel)
        s0 += spread(a) * b
        s1 += spread(a + r1) * b
        s2 += spread(a + r2) * b
        s3 += spread(a + r3) * b
        a, panel = a + a_column, panel + LANES
    return s0, s1, s2, s3, s3, s3


@part
def matmul(
    shape: tuple[int, int, int],
    left: tuple[Pointer, int, int],
    right: tuple[Pointer, int],
    out: tuple[Pointer, int],
    mode: int,
) -> None:
    """`shape` is (rows, depth, columns), with whole vectors of columns.

    Each matrix is its start and the step between its rows. `left` also has that between columns.
    """
    (rows, depth, columns), (a, a_row, a_column), (b, b_row), (c, c_row) = shape, left, right, out
    packed = stack()
    for done in range(0, depth, STACK_VECTORS):
        count, how = min(STACK_VECTORS, depth - done), ADD if done and mode == SET else mode
        for column in range(0, columns, LANES):
            panel = b + (done * b_row + column)
            if b_row != LANES:  # Rows that lie far apart would push each other out of the cache.
                for step in range(count):
                    store(packed + step * LANES, load(panel + step * b_row))
                panel = packed
            for row in range(0, rows, 6):
                own, left_over = a + (row * a_row + done * a_column), rows - row
                given = (left_over, count, own, a_row, a_column, panel)
                s0, s1, s2, s3, s4, s5 = _six_rows(*given) if left_over > 4 else _four_rows(*given)
                at = c + (row * c_row + column)
                _put(at, s0, how)
                if left_over > 1:
                    _put(at + c_row, s1, how)
                if left_over > 2:
                    _put(at + 2 * c_row, s2, how)
                if left_over > 3:
                    _put(at + 3 * c_row, s3, how)
                if left_over > 4:
                    _put(at + 4 * c_row, s4, how)
                if left_over > 5:
                    _put(at + 5 * c_row, s5, how)
