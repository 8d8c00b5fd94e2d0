"""Vectors of 16 floats for numba, whose own loops vectorise only where LLVM can prove it safe.

LLVM maps a vector to the processor's registers: two of AVX2, one of AVX-512, or four of NEON.
Nothing here checks a bound. A kernel's Python wrapper checks the shapes.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_FLOAT = ir.FloatType()
VECTOR, _BYTES = ir.VectorType(_FLOAT, LANES), ir.VectorType(ir.IntType(8), LANES)
_ZERO = ir.Constant(ir.IntType(32), 0)


def _numba_type(name: str, stored_as: Any) -> Any:
    kind = globals()[name] = type(name, (types.Type,), {"__module__": __name__})  # For pickle.
    register_model(kind)(lambda manager, own: models.PrimitiveModel(manager, own, stored_as))
    return kind(name)


_vector = _numba_type("Vector", VECTOR)
FLOATS = _numba_type("FloatPointer", _FLOAT.as_pointer())
_bytes = _numba_type("BytePointer", ir.IntType(8).as_pointer())


def _instruction(result: Any, *given: Any) -> Callable[[Callable[..., Any]], Any]:
    """Makes a numba function of one that takes LLVM's builder and values."""

    def decorate(build: Callable[..., Any]) -> Any:
        typed = result(*given), lambda _, builder, __, values: build(builder, *values)
        # numba reads the number of arguments from the function.
        forms = [
            lambda _: typed,
            lambda _, a: typed,
            lambda _, a, b: typed,
            lambda _, a, b, c: typed,
            lambda _, a, b, c, d: typed,
        ]
        return intrinsic(forms[len(given)])

    return decorate


def _start_of(_: Any, array: Any) -> Any:
    """A pointer to a C-contiguous array, to which whole numbers can be added."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    pointer = {types.float32: FLOATS, types.uint8: _bytes}.get(array.dtype)
    return (pointer(array), build) if pointer and array.layout == "C" else None


start: Any = intrinsic(_start_of)


def room_for(vectors: int) -> Any:
    """A function that gives so much room on the stack, until its caller returns."""

    @_instruction(FLOATS)
    def stack(builder: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once(builder, VECTOR, vectors), _FLOAT.as_pointer())

    return stack


@_instruction(_vector, FLOATS)
def load(builder: Any, at: Any) -> Any:
    return builder.load(builder.bitcast(at, VECTOR.as_pointer()), align=4)


@_instruction(types.void, FLOATS, _vector)
def store(builder: Any, at: Any, values: Any) -> None:
    builder.store(values, builder.bitcast(at, VECTOR.as_pointer()), align=4)


@_instruction(_vector, _bytes)
def load_bytes(builder: Any, at: Any) -> Any:
    return builder.uitofp(builder.load(builder.bitcast(at, _BYTES.as_pointer()), align=1), VECTOR)


@_instruction(types.void, _bytes, _vector)
def store_bytes(builder: Any, at: Any, values: Any) -> None:
    builder.store(builder.fptoui(values, _BYTES), builder.bitcast(at, _BYTES.as_pointer()), align=1)


def spread_value(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(VECTOR, ir.Undefined), value, _ZERO)
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_ZERO.type, LANES), None))


# The same number in every lane: a given one, or the one at a pointer.
full = _instruction(_vector, types.float32)(spread_value)
spread = _instruction(_vector, FLOATS)(lambda builder, at: spread_value(builder, builder.load(at)))


@_instruction(_vector, _vector, _vector, _vector, _vector)
def where_above(builder: Any, values: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    """NaN counts as above, so that it spreads as in torch."""
    is_above = builder.fcmp_ordered(">", values, bound)
    is_nan = builder.fcmp_unordered("uno", values, values)
    return builder.select(builder.or_(is_above, is_nan), then, otherwise)


@_instruction(_vector, _vector, _vector, _vector)
def where_equal(builder: Any, values: Any, other: Any, then: Any) -> Any:
    """Zero elsewhere."""
    return builder.select(builder.fcmp_ordered("==", values, other), then, VECTOR(None))


@_instruction(_vector, _vector)
def root(builder: Any, values: Any) -> Any:
    kind = ir.FunctionType(VECTOR, [VECTOR])
    square_root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32")
    return builder.call(square_root, [values])


@_instruction(types.void, FLOATS)
def transpose(builder: Any, at: Any) -> None:
    """A square of as many vectors as lanes, in place: blocks of 8, 4, 2 and 1 change sides."""
    first = builder.bitcast(at, VECTOR.as_pointer())
    places = [builder.gep(first, [_ZERO.type(row)]) for row in range(LANES)]
    rows, mask = (
        [builder.load(place, align=4) for place in places],
        ir.VectorType(_ZERO.type, LANES),
    )
    for side in (8, 4, 2, 1):
        upper = [lane + LANES - side if lane & side else lane for lane in range(LANES)]
        for row in (row for row in range(LANES) if not row & side):
            pair = rows[row], rows[row + side]
            rows[row] = builder.shuffle_vector(*pair, mask(upper))
            rows[row + side] = builder.shuffle_vector(*pair, mask([lane + side for lane in upper]))
    for place, row in zip(places, rows, strict=True):
        builder.store(row, place, align=4)


def _define(symbol: Any, left: Any, right: Any, build: Callable[..., Any]) -> None:
    operation = _instruction(left, left, right)(build)

    @overload(symbol)
    def _typed(a, b):  # type: ignore[no-untyped-def]  # numba compares it with the lambda.
        fits = b == right or (right == types.intp and isinstance(b, types.Integer))
        return (lambda a, b: operation(a, b)) if a == left and fits else None


def _arithmetic(name: str) -> Callable[..., Any]:
    """`contract` lets a product and a sum become one instruction."""
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


for _name in ("add", "sub", "mul"):
    for _symbol in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_symbol, _vector, _vector, _arithmetic(f"f{_name}"))
for _pointer in (FLOATS, _bytes):
    for _symbol in (operator.add, operator.iadd):
        _define(_symbol, _pointer, types.intp, lambda builder, at, by: builder.gep(at, [by]))
