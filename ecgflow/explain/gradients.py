"""Explainers that add up gradients along paths from other inputs to this one."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from ecgflow.errors import require_positive
from ecgflow.explain.autograd import with_gradients
from ecgflow.explain.output import in_batches
from ecgflow.utils.modes import evaluating, without_weight_gradients


class ExpectedGradients:
    """SHAP values by expected gradients (Erion et al., 2021), as in shap's GradientExplainer.

    That one draws each path and the point on it at random. Here the paths take turns, and the
    points are spread evenly over them, which has the same mean and less noise.

    Args:
        model: Gives one output for each class.
        background: Inputs that the paths start from.
        samples: Gradients for each window. More give a smaller error.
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
        self._model, self._samples, self._batch_size = model, samples, batch_size
        self._rng = np.random.default_rng(seed)

    @cached_property
    def _outputs(self) -> Tensor:
        return in_batches(self._model, self.baselines, self._batch_size).cpu()

    @with_gradients
    def __call__(self, input: Tensor, target: int) -> Tensor:
        with evaluating(self._model), without_weight_gradients(self._model):
            return self._mean_along_paths(input, target)

    def _mean_along_paths(self, input: Tensor, target: int) -> Tensor:
        total, (all_paths, all_shares) = torch.zeros_like(input), self._draws(target)
        for paths, shares in zip(
            all_paths.split(self._batch_size), all_shares.split(self._batch_size), strict=True
        ):
            starts = self.baselines[paths.to(self.baselines.device)]
            steps = input - starts
            points = starts.addcmul(shares.to(input).view(-1, *[1] * input.ndim), steps)
            outputs = self._model(points.requires_grad_())[:, target].sum()
            if outputs.requires_grad:
                (slopes,) = torch.autograd.grad(outputs, points, materialize_grads=True)
                total += (steps * slopes).sum(0)
        return total / self._samples

    def _draws(self, target: int) -> tuple[Tensor, Tensor]:
        """Each sample's path, and how far along that it lies.

        They form a lattice with a random shift, over the paths in the order of their outputs.
        """
        count, (shift, offset) = self._samples, self._rng.random(2)
        turns = np.arange(count)
        ranks = ((turns + shift) * len(self.baselines) / count).astype(int)
        shares = (turns * _lattice_step(count) / count + offset) % 1
        return self._outputs[:, target].argsort(stable=True)[ranks], torch.from_numpy(shares)


def _lattice_step(count: int) -> int:
    """Near the golden section, which puts neighbours far apart, and visiting every point."""
    steps = (step for step in range(1, count + 1) if math.gcd(step, count) == 1)
    return min(steps, key=lambda step: abs(step - 0.382 * count))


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
            with without_weight_gradients(self._model):
                values = method.attribute(
                    input[None],
                    baseline,
                    target,
                    n_steps=self._steps,
                    internal_batch_size=self._batch_size,
                )
            total += values[0].detach().to(input)
        return total / len(self.baselines)
