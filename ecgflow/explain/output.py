"""The output that is explained."""

import torch
from torch import Tensor, nn

from ecgflow.backbones.fusion import ContextNetwork, logits_of
from ecgflow.tasks.per_window import WindowTask


class LogOdds(nn.Module):
    """log(p / (1 - p)) of each class, or in a regression each standardised estimate.

    A logit alone would not do: what raises all logits alike changes no decision. A probability
    would not either, since it is flat wherever the network is sure.

    Attributes:
        context: [features] of the explained window. It stays fixed as the waveform changes.
    """

    context: Tensor | None

    def __init__(self, backbone: nn.Module, task: WindowTask) -> None:
        super().__init__()
        self.backbone, self.task = backbone, task
        self.context = None
        if isinstance(backbone, ContextNetwork):
            self.context = backbone.usual_context()[0]

    def forward(self, inputs: Tensor) -> Tensor:
        context = None if self.context is None else self.context.to(inputs).expand(len(inputs), -1)
        # A copy, because the first layer may work in place.
        return self.task.explained(logits_of(self.backbone, inputs.clone(), context))


@torch.no_grad()
def in_batches(module: nn.Module, inputs: Tensor, batch_size: int) -> Tensor:
    return torch.cat([module(batch) for batch in inputs.split(batch_size)])
