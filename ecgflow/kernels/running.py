"""Compiling a kernel once, and sharing its work among torch's number of threads."""

import itertools
import threading
from collections.abc import Callable
from typing import Any

import numba
import torch
from numba.extending import register_jitable
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]
Pointer = Vector = Any  # Of simd.py. They exist only in compiled code.


def compiled(function: Callable[..., Any]) -> Any:
    """numba keeps the result beside the source, or else in the user's cache folder."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither can be written, so every process compiles.
        return numba.njit(**options)(function)


# Parts of kernels. Python cannot call them, and constant arguments compile no further copies.
part: Any = register_jitable(error_model="numpy")
inlined: Any = register_jitable(error_model="numpy", forceinline=True)


def shares_of(count: int) -> int:
    return max(1, min(count, torch.get_num_threads()))


def in_threads(kernel: Callable[..., None], count: int, *given: Any, scratch: int = 0) -> None:
    """Call `kernel(share, first, end, room, *given)` for shares of `range(count)`.

    Each has a `room` of `scratch` floats. Tensors arrive as arrays, and must be contiguous.
    numba's own threads are not used, since they survive neither a fork nor two callers at once.
    """
    shares = shares_of(count)
    arrays = [each.detach().numpy() if isinstance(each, Tensor) else each for each in given]
    edges = itertools.pairwise(count * share // shares for share in range(shares + 1))
    calls = [(n, *span, empty(scratch).numpy(), *arrays) for n, span in enumerate(edges)]
    kernel(0, 0, 0, *calls[0][3:])  # Compiles or loads it, so that any error comes in this thread.
    helpers = [threading.Thread(target=kernel, args=call) for call in calls[1:]]
    try:
        for helper in helpers:
            helper.start()
        kernel(*calls[0])
    finally:
        for helper in helpers:
            if helper.ident:
                helper.join()


def empty(*shape: int) -> Tensor:
    """Whatever torch's defaults are. Its memory starts on a cache line, unlike NumPy's."""
    return torch.empty(shape, dtype=torch.float32, device="cpu")
