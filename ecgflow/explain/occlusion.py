"""Explaining by hiding one patch of the input at a time."""

import math

import torch
from torch import Tensor, nn

from ecgflow.errors import require_positive

_PATCHES_OF_IMAGE, _PATCHES_OF_SIGNAL = 8, 32


class Occlusion:
    """Occlusion (Zeiler and Fergus, 2014) through Captum, as a mean over several fillings.

    Args:
        model: Gives one output for each class.
        background: Inputs that fill a hidden patch. Their mean would be like no ECG.
        baselines: How many of them, from the first, are tried.
        patches: How many fit along each axis: by default 8 of an image, and 32 of a signal. They
            overlap by half.
        leads: Each is hidden on its own, with all of its colours.
        batch_size: Patches tried at once.
    """

    def __init__(
        self,
        model: nn.Module,
        background: Tensor,
        baselines: int = 4,
        patches: int | None = None,
        leads: int = 1,
        batch_size: int = 16,
    ) -> None:
        require_positive(baselines=baselines, patches=patches, leads=leads, batch_size=batch_size)
        self._model, self._batch_size = model, batch_size
        self._fillings = background[:baselines]
        shape = background.shape[1:]
        channels, sides = (shape[:1], shape[1:]) if len(shape) > 1 else ((), shape)
        patches = patches or (_PATCHES_OF_IMAGE if len(sides) > 1 else _PATCHES_OF_SIGNAL)
        colours = [max(1, count // leads) for count in channels]
        patch = [math.ceil(side / patches) for side in sides]
        self._patch = (*colours, *patch)
        self._strides = (*colours, *(math.ceil(side / 2) for side in patch))

    def __call__(self, input: Tensor, target: int) -> Tensor:
        from captum import attr

        method, drops = attr.Occlusion(self._model), torch.zeros_like(input)
        for filling in self._fillings.split(1):
            drops += method.attribute(
                input[None],
                self._patch,
                self._strides,
                filling,
                target,
                perturbations_per_eval=self._batch_size,
            )[0].to(input)
        # Captum gives every value of a patch the whole drop.
        return drops / (len(self._fillings) * math.prod(self._patch))
