"""When a transform may leave its plain form for its fast path on a CPU."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

_EXACT = ("none", "ieee")


def allows_fast_path(values: Tensor) -> bool:
    """The fast paths write into their result, which has no gradient and cannot be traced."""
    return (
        values.device.type == "cpu"
        and values.dtype == torch.float32
        and not (values.requires_grad and torch.is_grad_enabled())
        and not torch.compiler.is_compiling()
        and torch.func.debug_unwrap(values) is values  # Not inside vmap or jvp.
        and forward_ad.unpack_dual(values).tangent is None
        and not torch.jit.is_tracing()  # type: ignore[attr-defined]
        # `set_float32_matmul_precision` can make matrix products round as bfloat16 does.
        and torch.backends.mkldnn.matmul.fp32_precision in _EXACT  # type: ignore[attr-defined]
    )


def windows_per_chunk(values_per_window: int, cached: int = 1 << 18) -> int:
    """So few that one operation's result is still in the cache for the next."""
    return max(1, cached // values_per_window)
