"""Gradients for an explainer, whatever mode its caller is in."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import torch
from torch import Tensor

_Explainer = TypeVar("_Explainer")
_Call = Callable[[_Explainer, Tensor, int], Tensor]


def with_gradients(call: _Call[_Explainer]) -> _Call[_Explainer]:
    @wraps(call)
    def wrapped(self: _Explainer, input: Tensor, target: int) -> Tensor:
        # A tensor that was made in inference mode can have no gradient, and its clone can.
        with torch.inference_mode(False), torch.enable_grad():
            return call(self, input.clone(), target)

    return wrapped
