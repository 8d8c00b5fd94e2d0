"""Compiling a kernel once, and sharing its work among torch's number of threads."""

import ctypes
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeAlias

import numba
import torch
from numba.extending import register_jitable
from numpy.typing import NDArray
from torch import Tensor

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

Array = NDArray[Any]
# Those of simd.py, which exist only in compiled code.
Pointer: TypeAlias = Any
Vector: TypeAlias = Any
_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def compiled(function: Callable[..., Any]) -> Any:
    """numba keeps the result beside the source, or else in the user's cache folder."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither can be written, so every process compiles.
        return numba.njit(**options)(function)


# Parts of kernels. Python cannot call them, and constant arguments compile no further copies.
part: _Decorator = register_jitable(error_model="numpy")
inlined: _Decorator = register_jitable(error_model="numpy", forceinline=True)


def shares_of(count: int) -> int:
    return max(1, min(count, torch.get_num_threads()))


def in_threads(kernel: Callable[..., object], count: int, *given: Any, scratch: int = 0) -> None:
    """Call `kernel(share, first, end, room, *given)` for shares of `range(count)`.

    Each has a `room` of `scratch` floats. Tensors arrive as arrays, and must be contiguous.
    """
    shares = shares_of(count)
    arrays = [each.detach().numpy() if isinstance(each, Tensor) else each for each in given]
    edges = itertools.pairwise(count * share // shares for share in range(shares + 1))
    calls = [(n, *span, empty(scratch).numpy(), *arrays) for n, span in enumerate(edges)]
    kernel(0, 0, 0, *calls[0][3:])  # Compiles or loads it, in this thread.
    waiting, finished, errors = iter(calls), [], []

    def work(_: object = None) -> None:
        try:
            for call in waiting:
                finished.append(kernel(*call))
        except BaseException as error:  # Such as Ctrl-C, which ctypes would swallow.
            errors.append(error)

    if shares == 1:
        work()
    elif openmp := _torchs_openmp():
        openmp(_Callback(work), None, shares, 0)
    else:
        with ThreadPoolExecutor(shares) as pool:
            pool.map(work, calls)
    if errors or len(finished) < shares:
        raise errors[0] if errors else KeyboardInterrupt


@cache
def _torchs_openmp() -> Callable[..., None] | None:
    """torch's threads spin for a while after each operation, and would crowd out any others."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):  # Another runtime, as on Windows.
        return None
    parallel.argtypes, parallel.restype = (_Callback, ctypes.c_void_p, *[ctypes.c_uint] * 2), None
    return parallel


def empty(*shape: int) -> Tensor:
    """Whatever torch's defaults are. Its memory starts on a cache line, unlike NumPy's."""
    return torch.empty(shape, dtype=torch.float32, device="cpu")
