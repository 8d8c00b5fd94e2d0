"""What transfer learning needs of a backbone: normalised input, and a part that can be frozen."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ecgflow.errors import EcgflowError


class ImageNetBackbone(nn.Module):
    """A network for which ImageNet weights are published.

    The input normalisation is the identity until such weights are loaded. It is kept in buffers, so
    that a checkpoint holds it, and a finished run never needs the published weights again.
    """

    mean: Tensor
    std: Tensor
    net: nn.Module

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(channels, 1, 1))
        self.register_buffer("std", torch.ones(channels, 1, 1))

    def normalise_with(self, mean: Sequence[float], std: Sequence[float]) -> None:
        self.mean.copy_(torch.tensor(mean).view(-1, 1, 1))
        self.std.copy_(torch.tensor(std).view(-1, 1, 1))

    def normalised(self, images: Tensor) -> Tensor:
        return (images - self.mean) / self.std


def new_layers(backbone: nn.Module) -> list[nn.Module]:
    """Those that the backbone names in `new_layers`, or else its last linear layer."""
    if names := getattr(backbone, "new_layers", None):
        return [backbone.get_submodule(name) for name in names]
    linear: list[nn.Module] = [each for each in backbone.modules() if isinstance(each, nn.Linear)]
    if not linear:
        raise EcgflowError(
            "Freezing would leave nothing to train, because the backbone has no linear layer. "
            "Give it `new_layers`, or remove model.frozen."
        )
    return linear[-1:]


def output_layer(backbone: nn.Module, outputs: int) -> str:
    """The name of the last linear layer or convolution that gives as many values."""
    kinds = (nn.Linear, nn.Conv1d, nn.Conv2d)
    for name, layer in reversed(list(backbone.named_modules())):
        if isinstance(layer, kinds) and len(layer.weight) == outputs:
            return name
    raise EcgflowError(
        f"Fine-tuning needs the backbone's last layer, but it has no linear layer or convolution "
        f"with {outputs} outputs."
    )


def freeze(backbone: nn.Module, new: Sequence[nn.Module]) -> list[str]:
    """Fix all but the new layers. Names the layers whose statistics must stay fixed too."""
    trained = {module for layer in new for module in layer.modules()}
    fixed = {name: module for name, module in backbone.named_modules() if module not in trained}
    for module in fixed.values():
        for parameter in module.parameters(recurse=False):
            parameter.requires_grad_(False)
    return [name for name, each in fixed.items() if getattr(each, "track_running_stats", False)]
