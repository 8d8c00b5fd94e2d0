"""Giving any backbone a window's context, which the backbone itself need not know of."""

import torch
from torch import Tensor, nn

from ecgflow.backbones.transfer import new_layers

WAVEFORM_FEATURES = 16
_HIDDEN, _DROPOUT = 128, 0.2
_FURTHEST = 6.0  # In standard deviations. A record unlike any in training must not swamp the rest.


class ContextNetwork(nn.Module):
    """A network that is called with a window's context as well."""

    def usual_context(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation of each feature."""
        raise NotImplementedError


def standardised(norm: nn.Module, values: Tensor, noise: float) -> Tensor:
    """By a batch norm. In training, with noise of this standard deviation."""
    values = norm(values).clamp(-_FURTHEST, _FURTHEST)
    return values + noise * torch.randn_like(values) if noise else values


def context_scalers(network: nn.Module) -> list[str]:
    """The layers that standardise the context. A few people's statistics would mislead the rest."""
    own = network.named_children() if isinstance(network, ContextNetwork) else ()
    return [name for name, layer in own if isinstance(layer, nn.BatchNorm1d)]


def statistics_of(norm: nn.Module) -> tuple[Tensor, Tensor]:
    return norm.get_buffer("running_mean"), norm.get_buffer("running_var").sqrt()


class WithContext(ContextNetwork):
    """Two hidden layers decide from the context and from what the backbone gives as its logits.

    Args:
        waveform: A backbone with `WAVEFORM_FEATURES` outputs.
        context_width: The number of context features.
        num_classes: Number of logits.
        noise: Standard deviation of what training adds to the standardised context.
    """

    def __init__(
        self, waveform: nn.Module, context_width: int, num_classes: int, noise: float
    ) -> None:
        super().__init__()
        self.waveform, self._noise = waveform, noise
        self.standardise = nn.BatchNorm1d(context_width, affine=False)
        self.fusion = nn.Sequential(
            nn.Linear(WAVEFORM_FEATURES + context_width, _HIDDEN),
            nn.SiLU(),
            nn.Linear(_HIDDEN, _HIDDEN),
            nn.SiLU(),
            nn.Dropout(_DROPOUT),
            nn.Linear(_HIDDEN, num_classes),
        )

    @property
    def taps(self) -> dict[str, str]:
        return {tap: f"waveform.{at}" for tap, at in getattr(self.waveform, "taps", {}).items()}

    @property
    def new_layers(self) -> list[str]:
        own = new_layers(self.waveform)
        inner = [name for name, layer in self.named_modules() if layer in own]
        return [*inner, "standardise", "fusion"]

    def usual_context(self) -> tuple[Tensor, Tensor]:
        return statistics_of(self.standardise)

    def forward(self, inputs: Tensor, context: Tensor) -> Tensor:
        context = standardised(self.standardise, context, self._noise * self.training)
        return self.fusion(torch.cat([self.waveform(inputs), context], 1))


def logits_of(network: nn.Module, inputs: Tensor, context: Tensor | None) -> Tensor:
    return network(inputs, context) if isinstance(network, ContextNetwork) else network(inputs)


def waveform_part(network: nn.Module) -> nn.Module:
    return network.waveform if isinstance(network, WithContext) else network
