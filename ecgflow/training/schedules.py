"""Changing the learning rate as training goes on."""

import math
from typing import Literal

Scheduler = Literal["constant", "cosine", "one-cycle", "plateau"]
_RISING_SHARE, _FIRST_RATE = 0.3, 0.04


def rate_factor(scheduler: Scheduler, progress: float) -> float:
    """The share of model.lr that cosine or one-cycle uses, from `progress` 0 to 1."""
    if scheduler == "one-cycle":
        if progress < _RISING_SHARE:
            return 1 - (1 - _FIRST_RATE) * _falling(progress / _RISING_SHARE)
        progress = (progress - _RISING_SHARE) / (1 - _RISING_SHARE)
    return _falling(min(progress, 1))


def _falling(progress: float) -> float:
    return (1 + math.cos(math.pi * progress)) / 2
