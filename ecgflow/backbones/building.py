"""Creating the backbone that a config or a run names, and trying it."""

import copy
from collections.abc import Sequence

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from ecgflow.backbones.fusion import WAVEFORM_FEATURES, WithContext
from ecgflow.backbones.lead_encoder import LeadEncoder
from ecgflow.backbones.taps import NoNetwork, forward_with_taps
from ecgflow.errors import EcgflowError
from ecgflow.utils.components import Component


def build_backbone(
    source: Component | nn.Module | None,
    input_shape: tuple[int, ...],
    num_classes: int,
    context_width: int = 0,
    context_noise: float = 0.0,
) -> nn.Module:
    if source is None:
        return NoNetwork()
    if context_width:
        waveform = build_backbone(source, input_shape, WAVEFORM_FEATURES)
        if isinstance(waveform, LeadEncoder) and waveform.context_width == context_width:
            return waveform.with_context(num_classes, context_noise)
        return WithContext(waveform, context_width, num_classes, context_noise)
    if isinstance(source, nn.Module):
        return source
    backbone = source.create(input_shape=input_shape, num_classes=num_classes)
    if not isinstance(backbone, nn.Module):
        raise EcgflowError(
            f"The backbone {source.name!r} must give a torch.nn.Module, but gave "
            f"{type(backbone).__name__}."
        )
    return backbone


@torch.no_grad()
def try_backbone(
    backbone: nn.Module,
    name: str | None,
    shapes: Sequence[tuple[int, ...]],
    output_shape: tuple[int, ...],
    taps: Sequence[str],
) -> dict[str, int]:
    """The number of features at each tap. `shapes` are of a batch's input, signal and context."""
    inputs, signal, context = map(torch.zeros, shapes)
    try:
        # A copy, because a pass in training mode moves batch norm's statistics.
        with torch.random.fork_rng(devices=[]):
            if any(map(is_lazy, backbone.state_dict().values())):  # They cannot be copied yet.
                was_training = backbone.training
                forward_with_taps(backbone.eval(), inputs, [], signal, context)
                backbone.train(was_training)
            trial = copy.deepcopy(backbone).cpu()
            for layer in trial.modules():
                if isinstance(layer, nn.SyncBatchNorm):  # It trains only on GPUs, with all ranks.
                    layer.eval()
            logits, features = forward_with_taps(trial, inputs, taps, signal, context)
    except EcgflowError:
        raise
    except (RuntimeError, ValueError) as error:
        raise EcgflowError(
            f"The backbone {name!r} fails on the output of data.pipeline, for a batch of the shape "
            f"{shapes[0]}: {error}"
        ) from error
    expected, has_time = (len(inputs), *output_shape), len(output_shape) > 1
    if name and (given := tuple(getattr(logits, "shape", ()))) != expected:
        fix = ""
        if has_time != (len(given) == 3):
            fix = " Use unet1d." if has_time else " It is one for --data.task segmentation."
        raise EcgflowError(
            f"The backbone {name!r} must give one tensor of logits [batch, classes"
            f"{', time' * has_time}], but gave the shape {given} in place of {expected}.{fix}"
        )
    return {tap: values.shape[1] for tap, values in features.items()}
