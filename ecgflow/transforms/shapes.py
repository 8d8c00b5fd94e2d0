"""Checking that a transform has its place in the pipeline."""

import torch
from torch import Tensor

from ecgflow.errors import EcgflowError


def as_signals(signals: Tensor, transform: str) -> Tensor:
    """`signals` in at least float32, which Fourier transforms and filters need."""
    if signals.ndim != 3:
        raise EcgflowError(
            f"{transform} takes signals [batch, leads, time], but got the shape "
            f"{tuple(signals.shape)}. In data.pipeline, put it before any cwt, stft, hht or image."
        )
    return signals.to(torch.promote_types(signals.dtype, torch.float32))
