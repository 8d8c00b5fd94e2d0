"""When a part may leave its plain form for its fast path on a CPU."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_plain_tensor(values: Tensor) -> bool:
    """Whether its values lie in the CPU's memory, and nothing follows what is done with them."""
    return (
        values.device.type == "cpu"
        and not torch.compiler.is_compiling()
        and not torch.jit.is_tracing()  # type: ignore[attr-defined]
        and torch.func.debug_unwrap(values) is values  # Not inside vmap or jvp.
        and type(values) in (Tensor, torch.nn.Parameter)
        and torch._C._has_storage(values)  # A batch of gradients has none.
        and forward_ad.unpack_dual(values).tangent is None
    )


def allows_fast_path(values: Tensor) -> bool:
    """The transforms' fast paths write into their result, which has no gradient."""
    return (
        is_plain_tensor(values)
        and values.dtype == torch.float32
        and not (values.requires_grad and torch.is_grad_enabled())
    )


def windows_per_chunk(values_per_window: int, cached: int = 1 << 18) -> int:
    """So few that one operation's result is still in the cache for the next."""
    return max(1, cached // values_per_window)
