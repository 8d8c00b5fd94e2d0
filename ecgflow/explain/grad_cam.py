"""Explaining by the activations of one layer."""

from collections import Counter
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ecgflow.errors import EcgflowError, unknown_name, warn
from ecgflow.explain.autograd import with_gradients

# The side of ResNet's last map, which is about the coarsest that still says where.
_FEWEST_CELLS = 7
_STRIDED = (nn.Conv1d, nn.Conv2d, nn.MaxPool1d, nn.MaxPool2d, nn.AvgPool1d, nn.AvgPool2d)

_Grid = tuple[int, ...]


class GradCAM:
    """Grad-CAM (Selvaraju et al., 2017) through Captum, spread over the input.

    Args:
        model: Gives one output for each class.
        background: Only its shape matters.
        layer: A submodule that gives [batch, channels, positions...], or a recurrent one. By
            default the last one with 7 or more cells a side, or else the first recurrent one.
    """

    def __init__(self, model: nn.Module, background: Tensor, layer: str | None = None) -> None:
        self._model = model
        # Captum watches this, because it can read neither a recurrent layer's output nor one that
        # a later ReLU overwrites.
        self._watched = nn.Identity()
        named = {
            name.removeprefix("backbone.").removeprefix("waveform."): each
            for name, each in model.named_modules()
        }
        grids, strides = _survey(model, background[:1])
        if layer is None:
            self._layer = _default_layer(grids)
        elif named.get(layer) in grids:
            self._layer = named[layer]
        elif layer in named:
            raise EcgflowError(
                f"grad-cam needs a layer that runs once and gives positions, and {layer!r} is none."
            )
        else:
            raise unknown_name("layer", layer, [name for name in named if named[name] in grids])
        self.layer = next((name for name in named if named[name] is self._layer), None)
        self._strides = None if self._layer is None else strides.get(grids[self._layer])

    @with_gradients
    def __call__(self, input: Tensor, target: int) -> Tensor:
        from captum import attr

        with ExitStack() as hooks:
            forward: Any = self._model
            if self._layer is None:
                forward = nn.Sequential(self._watched, self._model)
            else:
                hooks.enter_context(self._layer.register_forward_hook(self._reroute))
            cam = attr.LayerGradCam(forward, self._watched).attribute(
                input[None].clone().requires_grad_(), target, relu_attributions=True
            )
        placed = cam.detach()[0, 0]
        for axis in range(-placed.ndim, 0):
            stride = self._strides[axis] if self._strides else None
            placed = _spread(placed, axis, input.shape[axis], stride)
        return placed.expand_as(input) * (cam.numel() / input.numel())

    def _reroute(self, layer: nn.Module, _: Any, output: Any) -> Any:
        activations = self._watched(_activations(layer, output)).clone()
        if not isinstance(layer, nn.RNNBase):
            return activations
        return activations.permute((0, 2, 1) if layer.batch_first else (2, 0, 1)), output[1]


def _spread(cam: Tensor, axis: int, side: int, stride: int | None) -> Tensor:
    """Without padding, cells lie closer to the middle than stretching would put them."""
    cells = cam.shape[axis]
    step = min(side / cells, stride or side)
    positions = (np.arange(side) - (side - 1) / 2) / step + (cells - 1) / 2
    at = torch.from_numpy(positions.clip(0, cells - 1)).to(cam)
    cam = cam.transpose(axis, -1)
    below, above = cam[..., at.floor().long()], cam[..., at.ceil().long()]
    return below.lerp(above, at.frac()).transpose(axis, -1)


def _activations(layer: nn.Module, output: Any) -> Any:
    if isinstance(layer, nn.RNNBase) and isinstance(output[0], Tensor):
        return output[0].permute((0, 2, 1) if layer.batch_first else (1, 2, 0))
    return output


@torch.no_grad()
def _survey(model: nn.Module, inputs: Tensor) -> tuple[dict[nn.Module, _Grid], dict[_Grid, _Grid]]:
    """The grid of each layer that has one and runs once, in the order in which they end.

    Also, where convolutions and pools lead to a grid, how many inputs apart its cells are.
    """
    grids: dict[nn.Module, _Grid] = {}
    strides = {tuple(inputs.shape[2:]): (1,) * (inputs.ndim - 2)}
    calls: Counter[nn.Module] = Counter()

    def note(layer: nn.Module, arguments: Any, output: Any) -> None:
        calls[layer] += 1
        values = _activations(layer, output)
        if isinstance(values, Tensor) and 3 <= values.ndim <= min(4, inputs.ndim + 1):
            grids[layer] = tuple(values.shape[2:])
            if isinstance(layer, _STRIDED) and (before := strides.get(arguments[0].shape[2:])):
                strides.setdefault(grids[layer], tuple(np.multiply(before, layer.stride).tolist()))

    with ExitStack() as hooks:
        for layer in model.modules():
            if not isinstance(layer, torch.jit.ScriptModule):  # These take no hooks.
                hooks.enter_context(layer.register_forward_hook(note))
        model(inputs)
    return {layer: grid for layer, grid in grids.items() if calls[layer] == 1}, strides


def _default_layer(grids: dict[nn.Module, _Grid]) -> nn.Module | None:
    convolutions = [layer for layer in grids if isinstance(layer, nn.Conv1d | nn.Conv2d)]
    fine = [
        layer
        for layer in convolutions
        if min((side for side in grids[layer] if side > 1), default=1) >= _FEWEST_CELLS
    ]
    # Of a last recurrent layer, the output often uses the final step alone.
    recurrent = [layer for layer in grids if isinstance(layer, nn.RNNBase)]
    if convolutions:
        # The end of its block, which has the activation and any residual path too.
        grid = grids[fine[-1] if fine else convolutions[0]]
        return [layer for layer in grids if grids[layer] == grid][-1]
    if recurrent:
        return recurrent[0]
    warn(
        "The backbone has no convolution or recurrent layer, so grad-cam can only weigh the "
        "input's own channels. Another explainer will say more."
    )
    return None
