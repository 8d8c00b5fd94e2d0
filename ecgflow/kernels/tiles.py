"""The innermost loop of a matrix product, written out for a tile of any size."""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ecgflow.kernels.simd import FLOATS, LANES, VECTOR, spread_value

_ROWS = types.Tuple((FLOATS, types.intp))
_SIGNATURE = types.void(
    types.UniTuple(types.intp, 2),
    types.Tuple((FLOATS, types.intp, types.intp)),
    _ROWS,
    _ROWS,
    types.intp,
)
_FUSED = ["contract"]


def tile(height: int, vectors: int) -> Any:
    """Like `matmul`, for a shape of (rows, depth). Rows beyond `height` are left alone."""

    def build(_: Any, builder: Any, __: Any, given: Any) -> None:
        (rows, depth), (a, a_row, a_column), (b, b_row), (c, c_row) = (
            cgutils.unpack_tuple(builder, each) for each in given[:4]
        )
        mode, number = given[4], rows.type

        def stepped(start: Any, count: Any, step: Any) -> Any:
            return builder.gep(start, [builder.mul(count, step)])

        def vector_at(start: Any, vector: int) -> Any:
            at = builder.gep(start, [number(vector * LANES)])
            return builder.bitcast(at, VECTOR.as_pointer())

        exists = [builder.icmp_signed("<", number(row), rows) for row in range(height)]
        # In place of a missing row, the first is multiplied again.
        starts = [
            builder.select(exists[row], stepped(a, number(row), a_row), a) for row in range(height)
        ]
        sums = {
            place: cgutils.alloca_once_value(builder, VECTOR(None))
            for place in product(range(height), range(vectors))
        }
        with cgutils.for_range(builder, depth) as loop:
            line = stepped(b, loop.index, b_row)
            right = [builder.load(vector_at(line, each), align=4) for each in range(vectors)]
            for row, start in enumerate(starts):
                left = spread_value(builder, builder.load(stepped(start, loop.index, a_column)))
                for vector, values in enumerate(right):
                    term, total = builder.fmul(left, values, flags=_FUSED), sums[row, vector]
                    builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)

        def put(sign: Any) -> None:
            for row in range(height):
                with builder.if_then(exists[row], likely=True):
                    for vector in range(vectors):
                        at = vector_at(stepped(c, number(row), c_row), vector)
                        values = builder.load(sums[row, vector])
                        if sign is not None:
                            values = builder.fmul(values, sign, flags=_FUSED)
                            values = builder.fadd(builder.load(at, align=4), values, flags=_FUSED)
                        builder.store(values, at, align=4)

        with builder.if_else(cgutils.is_null(builder, mode)) as (setting, adding):
            with setting:
                put(None)
            with adding:
                put(spread_value(builder, builder.sitofp(mode, ir.FloatType())))

    return intrinsic(lambda _, shape, left, right, out, mode: (_SIGNATURE, build))
