"""Explainers that add up gradients along paths from other inputs to this one."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ecgflow.errors import require_positive
from ecgflow.explain.autograd import with_gradients
from ecgflow.explain.output import in_batches


class ExpectedGradients:
    """SHAP values by expected gradients (Erion et al., 2021), through the shap package.

    Args:
        model: Gives one output for each class.
        background: Inputs that the paths start from.
        samples: Gradients for each window. The error falls with the square root of their number.
        batch_size: Gradients taken at once.
        seed: Chooses the paths, and the points on them.
    """

    def __init__(
        self,
        model: nn.Module,
        background: Tensor,
        samples: int = 100,
        batch_size: int = 16,
        seed: int = 0,
    ) -> None:
        require_positive(samples=samples, batch_size=batch_size)
        self.baselines = background
        self._output = _OneOutput(model, batch_size)
        self._samples, self._batch_size = samples, batch_size
        self._rng = np.random.default_rng(seed)

    @cached_property
    def _explainer(self) -> Any:
        import shap

        with torch.no_grad():
            return shap.GradientExplainer(self._output, self.baselines, self._batch_size)

    @with_gradients
    def __call__(self, input: Tensor, target: int) -> Tensor:
        self._output.target = target
        total, global_state = np.zeros(input.shape), np.random.get_state()
        try:
            # A batch at a time, because shap holds several copies of all samples of one call.
            for first in range(0, self._samples, self._batch_size):
                count = min(self._batch_size, self._samples - first)
                seed = int(self._rng.integers(2**32))
                values = self._explainer.shap_values(input[None], count, rseed=seed)
                total += count * values.reshape(input.shape)
        finally:
            np.random.set_state(global_state)  # shap seeds NumPy's global generator.
        return torch.from_numpy(total / self._samples).to(input)


class _OneOutput(nn.Module):
    """shap would explain every class, and pass its whole background through the model at once."""

    def __init__(self, model: nn.Module, batch_size: int) -> None:
        super().__init__()
        self.model, self.target, self._batch_size = model, 0, batch_size

    def forward(self, inputs: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return self.model(inputs)[:, self.target, None]
        return in_batches(self.model, inputs, self._batch_size)[:, self.target, None]


class IntegratedGradients:
    """Integrated gradients (Sundararajan et al., 2017) through Captum, as a mean over paths.

    Args:
        model: Gives one output for each class.
        background: Inputs that the paths start from. Their mean would be like no ECG.
        baselines: How many of them, from the first, get a path.
        steps: Gradients along each path.
        batch_size: Gradients taken at once.
    """

    def __init__(
        self,
        model: nn.Module,
        background: Tensor,
        baselines: int = 6,
        steps: int = 32,
        batch_size: int = 16,
    ) -> None:
        require_positive(baselines=baselines, steps=steps, batch_size=batch_size)
        self.baselines = background[:baselines]
        self._model, self._steps, self._batch_size = model, steps, batch_size

    @with_gradients
    def __call__(self, input: Tensor, target: int) -> Tensor:
        from captum import attr

        method, total = attr.IntegratedGradients(self._model), torch.zeros_like(input)
        for baseline in self.baselines.split(1):
            values = method.attribute(
                input[None],
                baseline,
                target,
                n_steps=self._steps,
                internal_batch_size=self._batch_size,
            )
            total += values[0].detach().to(input)
        return total / len(self.baselines)
