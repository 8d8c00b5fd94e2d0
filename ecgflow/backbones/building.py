"""Creating the backbone that a config or a run names."""

from torch import nn

from ecgflow.backbones.fusion import WAVEFORM_FEATURES, WithContext
from ecgflow.backbones.taps import NoNetwork
from ecgflow.errors import EcgflowError
from ecgflow.utils.components import Component


def build_backbone(
    component: Component | None,
    input_shape: tuple[int, ...],
    num_classes: int,
    context_width: int = 0,
    context_noise: float = 0.0,
) -> nn.Module:
    if component is None:
        return NoNetwork()
    if context_width:
        waveform = build_backbone(component, input_shape, WAVEFORM_FEATURES)
        return WithContext(waveform, context_width, num_classes, context_noise)
    backbone = component.create(input_shape=input_shape, num_classes=num_classes)
    if not isinstance(backbone, nn.Module):
        raise EcgflowError(
            f"The backbone {component.name!r} must give a torch.nn.Module, but gave "
            f"{type(backbone).__name__}."
        )
    return backbone
