"""One window's map, with the evidence that it means something."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ecgflow.errors import EcgflowError
from ecgflow.explain.axes import Axes
from ecgflow.explain.deletion import deletion_curves
from ecgflow.explain.grad_cam import GradCAM
from ecgflow.explain.output import LogOdds, in_batches
from ecgflow.utils.components import Component


class Attribution(NamedTuple):
    attribution: NDArray[np.float32]  # [leads, rows, columns]
    predicted: int  # The network's own choice. With several labels the explained class, or -1.
    output: float  # The log-odds of the explained class.
    baseline_output: float  # The map should sum to the difference. NaN if it makes no such claim.
    masked_top: NDArray[np.float32]  # The output with each of deletion.SHARES hidden.
    masked_random: NDArray[np.float32]  # The same for each random order.


class Attributor:
    """Never holds more inputs at once than the background and one batch."""

    def __init__(
        self,
        explainer: Component,
        model: LogOdds,
        background: Tensor,
        axes: Axes,
        batch_size: int,
        seed: int,
    ) -> None:
        self._name, self._model, self._axes = explainer.name, model.eval(), axes
        self._batch_size = batch_size
        self._background = background
        self._rng = np.random.default_rng(seed)
        self._explain = explainer.create(
            model=self._model,
            background=background,
            leads=axes.leads,
            seed=seed,
        )
        self._measure_background()

    @property
    def layer(self) -> str | None:
        """The one that Grad-CAM chose."""
        return self._explain.layer if isinstance(self._explain, GradCAM) else None

    def __call__(self, input: Tensor, target: int, context: Tensor | None = None) -> Attribution:
        if self._model.context is not None:
            self._model.context = context
            self._measure_background()
        with torch.enable_grad(), self._backward_in_eval_mode():
            values = torch.as_tensor(self._explain(input.clone(), target)).detach().to(input)
        if values.shape != input.shape:
            raise EcgflowError(
                f"The explainer {self._name!r} must give the input's shape {tuple(input.shape)}, "
                f"but gave {tuple(values.shape)}."
            )
        if not values.isfinite().all():
            raise EcgflowError(f"The explainer {self._name!r} gave values that are not finite.")
        outputs = self._outputs(input[None])[0]
        curves = deletion_curves(
            lambda grouped: self._outputs(grouped.reshape(-1, *input.shape))[:, target],
            self._axes.grouped(input),
            self._axes.grouped(values),
            self._axes.grouped(self._filling(target)),
            self._rng,
            self._batch_size,
        )
        return Attribution(
            attribution=self._axes.to_map(values).cpu().numpy(),
            predicted=self._model.task.called(outputs, target),
            output=float(outputs[target]),
            baseline_output=np.nan if self._baseline is None else float(self._baseline[target]),
            masked_top=curves[0],
            masked_random=curves[1:],
        )

    def _measure_background(self) -> None:
        self._background_outputs = self._outputs(self._background)
        baselines = getattr(self._explain, "baselines", None)
        self._baseline = None
        if baselines is not None:
            is_all = baselines is self._background
            self._baseline = (
                self._background_outputs if is_all else self._outputs(baselines)
            ).mean(0)

    def _filling(self, target: int) -> Tensor:
        """A training input from the half that is least like the class.

        Zeros or a mean would be like no ECG, and a network may take them for any class.
        """
        least_alike = self._background_outputs[:, target].argsort(stable=True)
        return self._background[least_alike[self._rng.integers((len(least_alike) + 1) // 2)]]

    def _outputs(self, inputs: Tensor) -> Tensor:
        return in_batches(self._model, inputs, self._batch_size)

    def _backward_in_eval_mode(self) -> AbstractContextManager[Any]:
        """cuDNN refuses that for a recurrent layer."""
        recurrent = any(isinstance(layer, nn.RNNBase) for layer in self._model.modules())
        return torch.backends.cudnn.flags(enabled=False) if recurrent else nullcontext()
