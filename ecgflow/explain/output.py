"""The output that is explained."""

import torch
from torch import Tensor, nn


class LogOdds(nn.Module):
    """log(p / (1 - p)) of each class.

    A logit alone would not do: what raises all logits alike changes no decision. A probability
    would not either, since it is flat wherever the network is sure.
    """

    def __init__(self, backbone: nn.Module, multilabel: bool = False) -> None:
        super().__init__()
        self.backbone, self.multilabel = backbone, multilabel

    def forward(self, inputs: Tensor) -> Tensor:
        logits = self.backbone(inputs.clone())  # Its first layer may work in place.
        if self.multilabel:  # No class competes with another, so a logit is its log-odds.
            return logits
        own = torch.eye(logits.shape[1], dtype=torch.bool, device=logits.device)
        return logits - logits[:, None].masked_fill(own, -torch.inf).logsumexp(2)


@torch.no_grad()
def in_batches(module: nn.Module, inputs: Tensor, batch_size: int) -> Tensor:
    return torch.cat([module(batch) for batch in inputs.split(batch_size)])
