"""A finished run's pipeline, network and heads, without Lightning or the training data."""

import numpy as np
import torch
from numpy.typing import NDArray

from ecgflow.backbones.building import build_backbone
from ecgflow.backbones.taps import forward_with_taps
from ecgflow.errors import unknown_name
from ecgflow.heads.head import FittedHead
from ecgflow.runs.folder import RunFolder
from ecgflow.utils.components import Component


class StoredModel:
    def __init__(self, folder: RunFolder) -> None:
        self.description = run = folder.read_description()
        self.pipeline = run.build_pipeline()
        component = None
        if run.backbone:
            component = Component.resolve("backbone", run.backbone, run.backbone_options)
        self.backbone = build_backbone(
            component,
            self.pipeline.output_shape,
            len(run.classes),
            run.window_settings.context_width,
        )
        folder.load_best(self.backbone.eval(), self.pipeline)
        self.heads = folder.load_heads(run)

    def head(self, label: str | None) -> FittedHead:
        if label is not None and label not in self.heads:
            raise unknown_name("head", label, self.heads)
        return self.heads[label or next(iter(self.heads))]

    @torch.no_grad()
    def probabilities(
        self,
        signals: NDArray[np.float32],
        context: NDArray[np.float32],
        readable: NDArray[np.bool_],
        head: FittedHead,
    ) -> NDArray[np.float64]:
        """NaN for a window that is not readable."""
        run, usable = self.description, np.flatnonzero(readable)
        probabilities = np.full((len(signals), len(run.classes)), np.nan)
        for first in range(0, len(usable), run.batch_size):
            rows = usable[first : first + run.batch_size]
            signal, taps = torch.from_numpy(signals[rows]), [head.tap] if head.tap else []
            inputs, beside = self.pipeline(signal), torch.from_numpy(context[rows])
            outputs = forward_with_taps(self.backbone, inputs, taps, signal, beside)
            probabilities[rows] = head.probabilities(*outputs)
        return probabilities
