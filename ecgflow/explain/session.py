"""Explaining some windows with one network, one explainer and one background."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm import tqdm

from ecgflow.errors import warn
from ecgflow.explain.attributor import Attributor
from ecgflow.explain.axes import find_axes
from ecgflow.explain.deletion import SHARES
from ecgflow.explain.examples import Maps, Pictures, Windows
from ecgflow.explain.output import LogOdds, in_batches
from ecgflow.transforms.pipeline import Pipeline
from ecgflow.utils.components import Component
from ecgflow.utils.run_format import FORMAT


class Session:
    """`fs` is the rate that the pipeline takes its input to have. `device` is the network's."""

    def __init__(
        self,
        explainer: Component,
        model: LogOdds,
        pipeline: Pipeline,
        background: Windows,
        *,
        fs: float,
        batch_size: int,
        seed: int,
        device: torch.device,
    ) -> None:
        self._explainer, self._pipeline, self._fs = explainer, pipeline, fs
        self._classes, self._background_size = list(model.task.classes), len(background)
        self._quantity = model.task.explained_as
        signals = torch.from_numpy(background.signal).to(device)
        inputs = in_batches(pipeline.to(device).eval(), signals, batch_size)
        axes = find_axes(pipeline.steps, signals[0], fs)
        self._attribute = Attributor(explainer, model, inputs, axes, batch_size, seed)

    def maps(
        self,
        windows: Windows,
        examples: Iterable[tuple[Tensor, Tensor]],
        targets: NDArray[np.int64],
    ) -> Maps:
        """`examples` gives each window's transformed input and its context."""
        pairs = zip(examples, targets.tolist(), strict=True)
        with tqdm(
            pairs, "Explaining", len(targets), False, unit="window", disable=None
        ) as progress:
            found = [self._attribute(x, target, context) for (x, context), target in progress]
        axes = find_axes(self._pipeline.cpu().steps, torch.from_numpy(windows.signal[0]), self._fs)
        if not (pictures := Pictures.of(windows, axes, self._fs)).has_times:
            warn(
                "The maps have no axes in Hz and seconds, and so no bands: data.pipeline has a "
                "step that crops or reshapes, or that makes a map without `frequencies`."
            )
        return Maps.over(pictures, targets, found, self._classes)

    def about(self, beats: bool, context: Iterable[str], simulated: bool) -> dict[str, Any]:
        """The content of explanation.json."""
        layer = self._attribute.layer
        return {
            "format": FORMAT,
            "explainer": self._explainer.name,
            "explainer_options": self._explainer.options | ({"layer": layer} if layer else {}),
            "output": f"the network's {self._quantity} of the explained class",
            "quantity": self._quantity,
            "classes": self._classes,
            "beats": beats,
            "context": list(context),
            "simulated": simulated,
            "background": self._background_size,
            "masked_shares": list(SHARES),
        }
