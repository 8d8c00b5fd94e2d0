"""A trained segmentation of QRS complexes and noise, run over a stretch of signal."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.signal import resample_poly

from ecgflow.backbones.building import build_backbone
from ecgflow.backbones.checkpoints import load_trained
from ecgflow.errors import EcgflowError
from ecgflow.transforms.labelled import NOISE, QRS
from ecgflow.transforms.pipeline import Pipeline
from ecgflow.utils.components import Component
from ecgflow.utils.run_format import read_json

_OVERLAP = 0.2  # Of two windows in a row.
_BATCH = 64


class QrsNetwork:
    def __init__(self, folder: Path) -> None:
        if not (folder / "metrics.json").is_file():
            raise EcgflowError(
                f"A detector is qrs, pan-tompkins or the folder of a finished run, not {folder}."
            )
        run = read_json(folder / "run.json")
        classes, leads = run["classes"], run["leads"]
        is_one_lead = not isinstance(leads, list) or len(leads) == 1
        if run.get("task") != "segmentation" or QRS not in classes or not is_one_lead:
            raise EcgflowError(
                f"The run in {folder} is no detector. That is a segmentation of one lead, which "
                f"has stretches of the class {QRS}."
            )
        self.fs: float = run["fs"]
        self.window: int = run["window"]
        self._rows = [classes.index(name) + 1 for name in (QRS, NOISE) if name in classes]
        self._pipeline = Pipeline(run["pipeline"], self.fs, 1, self.window)
        backbone = Component.resolve("backbone", run["backbone"], run["backbone_options"])
        self._backbone = build_backbone(backbone, self._pipeline.output_shape, len(classes) + 1)
        load_trained(folder / "checkpoints" / "best.ckpt", self._backbone.eval(), self._pipeline)

    def resampled(self, signal: NDArray[np.float32], fs: float) -> NDArray[np.float32]:
        up, down = Fraction(self.fs / fs).limit_denominator(10_000).as_integer_ratio()
        # Resampling would turn an offset into a ripple.
        level = np.median(signal[:, :: max(1, signal.shape[1] // 100)], 1, keepdims=True)
        return np.asarray(resample_poly(signal - level, up, down, 1, padtype="edge"), np.float32)

    @torch.no_grad()
    def __call__(self, signal: NDArray[np.float32]) -> NDArray[np.float32]:
        """From [lead, time] at its own rate to the probabilities [QRS and noise, lead, time]."""
        leads, samples = signal.shape
        length = min(self.window, samples)
        overlap = max(1, int(length * _OVERLAP))
        starts = [*range(0, samples - length, max(1, length - overlap)), samples - length]
        windows = torch.from_numpy(np.stack([signal[:, at : at + length] for at in starts]))
        batches = windows.view(-1, 1, length).split(_BATCH)
        logits = torch.cat([self._backbone(self._pipeline(batch)) for batch in batches])
        outputs = logits.softmax(1)[:, self._rows].numpy().reshape(len(starts), leads, -1, length)
        # A network knows least near a window's ends.
        from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
        taper = np.sin(np.pi / 2 * (from_end / overlap).clip(max=1)).astype(np.float32) ** 2
        total, weight = np.zeros((2, leads, samples), np.float32), np.zeros(samples, np.float32)
        for at, own in zip(starts, outputs, strict=True):
            total[: len(self._rows), :, at : at + length] += own.swapaxes(0, 1) * taper
            weight[at : at + length] += taper
        return total / weight
