"""A run's model as a chain of parts, so that each can be converted, checked and named alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from onnx import ModelProto
from torch import Tensor, nn

from ecgflow.backbones.fusion import logits_of
from ecgflow.backbones.taps import CONTEXT, WITHOUT_NETWORK, forward_with_taps
from ecgflow.errors import EcgflowError
from ecgflow.export import graphs
from ecgflow.export.heads import head_graph
from ecgflow.export.real_forms import real_form
from ecgflow.heads.head import FittedHead
from ecgflow.inference.model import StoredModel
from ecgflow.transforms.augmentation import Augmentation
from ecgflow.transforms.hht import HHT

_OR_PREDICT = "or use this run through `ecgflow predict`."


@dataclass(frozen=True)
class Part:
    name: str
    way_out: str  # What the user can do if it does not export.
    original: Callable[[Tensor], Tensor]
    convert: Callable[[Tensor], ModelProto]  # Takes an example of its input.
    takes_context: bool = False  # Then its input is flat, and ends with the context.


def parts_of(model: StoredModel, label: str) -> list[Part]:
    """Just those that lead to this head."""
    head = model.head(label)
    last = _head(model, label, head)
    width, own_taps = (
        model.description.window_settings.context_width,
        getattr(model.backbone, "taps", {}),
    )
    if head.tap in WITHOUT_NETWORK and head.tap not in own_taps:
        flat = _LastValues(width) if head.tap == CONTEXT else nn.Flatten()
        convert = partial(graphs.from_torch, flat) if width else lambda _: graphs.of("Flatten")
        tap = Part(f"the tap {head.tap!r}", last.way_out, flat, convert, bool(width))
        return [*(_steps(model) if head.tap == "input" else []), tap, last]
    network = _Tapped(model.backbone, head.tap, model.pipeline.output_shape, width)
    name = f"the backbone {model.description.backbone!r}"
    way_out = f"Train with another model.backbone, {_OR_PREDICT}"
    convert = partial(graphs.from_torch, network)
    return [*_steps(model), Part(name, way_out, network, convert, bool(width)), last]


def _steps(model: StoredModel) -> list[Part]:
    way_out = f"Train without it in data.pipeline, {_OR_PREDICT}"
    return [
        Part(f"the pipeline step {entry['name']!r}", way_out, step, partial(_step_graph, step))
        for entry, step in zip(model.pipeline.description, model.pipeline.steps, strict=True)
        if not isinstance(step, Augmentation)
    ]


def _step_graph(step: nn.Module, example: Tensor) -> ModelProto:
    if isinstance(step, HHT):
        raise EcgflowError("its sifting follows each window's own peaks, so it has no fixed graph")
    return graphs.from_torch(real_form(step, example), example)


class _Tapped(nn.Module):
    """A backbone that gives one tap's features, or without a tap its logits."""

    def __init__(
        self, backbone: nn.Module, tap: str | None, shape: tuple[int, ...], context_width: int
    ) -> None:
        super().__init__()
        self.backbone, self._tap, self._shape, self._width = backbone, tap, shape, context_width

    def forward(self, inputs: Tensor) -> Tensor:
        context = None
        if self._width:
            context = inputs[:, -self._width :]
            inputs = inputs[:, : -self._width].reshape(-1, *self._shape)
        if self._tap is None:
            return logits_of(self.backbone, inputs, context)
        return forward_with_taps(self.backbone, inputs, [self._tap], None, context)[1][self._tap]


class _LastValues(nn.Module):
    def __init__(self, count: int) -> None:
        super().__init__()
        self._count = count

    def forward(self, values: Tensor) -> Tensor:
        return values[:, -self._count :]


def _head(model: StoredModel, label: str, head: FittedHead) -> Part:
    def original(values: Tensor) -> Tensor:
        return torch.from_numpy(head.outputs(values, {head.tap or label: values}))

    others = [
        f"--head {other}" for other, own in model.heads.items() if other != label and not own.fault
    ]
    way_out = f"Fit another head with `ecgflow refit`, {_OR_PREDICT}"
    if others:
        way_out = f"Export another head, which has other probabilities: {' or '.join(others)}."
    return Part(f"the head {label!r}", way_out, original, partial(head_graph, head))
