"""The optimisers that a config can name."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import torch
from torch import nn

OptimizerName = Literal["sgd", "adam", "adamw", "rmsprop"]
_OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "sgd": torch.optim.SGD,
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "rmsprop": torch.optim.RMSprop,
}


def build_optimizer(
    model: nn.Module, settings: Mapping[str, Any], lr: float, slower: Sequence[nn.Parameter]
) -> torch.optim.Optimizer:
    """`settings` are the keys of `model`. The `slower` parameters get old_lr_factor of the rate."""
    old, trained = set(map(id, slower)), [p for p in model.parameters() if p.requires_grad]
    groups: list[dict[str, Any]] = [{"params": [p for p in trained if id(p) not in old]}]
    if slow := [p for p in trained if id(p) in old]:
        groups.append({"params": slow, "lr": lr * settings["old_lr_factor"]})
    options = {"lr": lr, "weight_decay": settings["weight_decay"]}
    if settings["optimizer"] == "sgd":
        options["momentum"] = settings["momentum"]
    return _OPTIMIZERS[settings["optimizer"]](groups, **options)
