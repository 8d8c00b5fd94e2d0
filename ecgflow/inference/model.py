"""A trained pipeline, network and heads, without Lightning or the training data."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ecgflow.backbones.building import build_backbone
from ecgflow.backbones.taps import forward_with_taps, tap_names
from ecgflow.errors import EcgflowError, unknown_name
from ecgflow.heads.head import FittedHead
from ecgflow.preprocessing.windows import Windows
from ecgflow.runs.folder import RunFolder
from ecgflow.transforms.pipeline import Pipeline
from ecgflow.utils.components import Component
from ecgflow.utils.devices import Device, device_named


class Model:
    """It takes and gives arrays, whatever its device. The first of `heads` is the default."""

    def __init__(
        self,
        pipeline: Pipeline,
        backbone: nn.Module,
        heads: Mapping[str, FittedHead],
        batch_size: int,
        device: Device = "cpu",
    ) -> None:
        self.device = device_named(device)
        self.pipeline = pipeline.to(self.device).eval()
        self.backbone = backbone.to(self.device).eval()
        self.heads, self._batch_size = dict(heads), batch_size

    @property
    def default_label(self) -> str:
        return next(iter(self.heads))

    def head(self, label: str | None) -> FittedHead:
        if label is not None and label not in self.heads:
            raise unknown_name("head", label, self.heads)
        if (head := self.heads[label or self.default_label]).fault:
            others = [f"--head {name}" for name, other in self.heads.items() if not other.fault]
            raise EcgflowError(head.fault + f" Or choose {' or '.join(others)}." * bool(others))
        return head

    def outputs(
        self,
        signals: NDArray[np.float32],
        context: NDArray[np.float32],
        readable: NDArray[np.bool_],
        head: FittedHead,
    ) -> NDArray[np.float64]:
        """NaN for a window that is not readable."""
        outputs = np.full((len(signals), *head.task.output_shape(signals.shape[2])), np.nan)
        for rows, logits, features in self._passes(signals, context, readable, head.tap):
            outputs[rows] = head.outputs(logits, features)
        return outputs

    def pooled_outputs(self, views: Sequence[Windows], head: FittedHead) -> NDArray[np.float64]:
        """The mean over the views of the same windows in other leads, where they are readable."""
        each = [self.outputs(view.signals, view.context, view.usable, head) for view in views]
        counts = np.sum([view.usable for view in views], 0)[:, None]
        return np.asarray(np.nansum(each, 0) / np.where(counts, counts, np.nan))

    @torch.no_grad()
    def sample_outputs(self, signals: NDArray[np.float32]) -> NDArray[np.float32]:
        """Of a segmentation, for one batch."""
        logits = self.backbone(self.pipeline(torch.from_numpy(signals).to(self.device)))
        return self.head(None).task.activate(logits).cpu().numpy()

    def features(
        self,
        signals: NDArray[np.float32],
        context: NDArray[np.float32],
        readable: NDArray[np.bool_],
        tap: str | None,
    ) -> NDArray[np.float32]:
        """By default at the default head's tap. NaN for a window that is not readable."""
        default = self.heads[self.default_label]  # Its tap is known even if it has a fault.
        default.task.for_windows("An embedding")
        tap = tap or default.tap or tap_names(self.backbone)[0]
        # One window runs in any case, for the number of features.
        run = readable if readable.any() else np.arange(len(readable)) == 0
        parts = [found[tap].cpu().numpy() for *_, found in self._passes(signals, context, run, tap)]
        features = np.full((len(signals), parts[0].shape[1]), np.nan, np.float32)
        features[readable] = np.concatenate(parts)[: readable.sum()]
        return features

    @torch.no_grad()
    def _passes(
        self,
        signals: NDArray[np.float32],
        context: NDArray[np.float32],
        readable: NDArray[np.bool_],
        tap: str | None,
    ) -> Iterator[tuple[NDArray[np.int64], Tensor, dict[str, Tensor]]]:
        usable, taps = np.flatnonzero(readable), [tap] if tap else []
        for first in range(0, len(usable), self._batch_size):
            rows = usable[first : first + self._batch_size]
            signal, beside = (torch.from_numpy(a[rows]).to(self.device) for a in (signals, context))
            yield (
                rows,
                *forward_with_taps(self.backbone, self.pipeline(signal), taps, signal, beside),
            )


class StoredModel(Model):
    """That of a finished run."""

    def __init__(self, folder: RunFolder, device: Device = "cpu") -> None:
        self.description = run = folder.read_description()
        pipeline, component = run.build_pipeline(), None
        if run.backbone:
            component = Component.resolve("backbone", run.backbone, run.backbone_options)
        context_width = run.window_settings.context_width
        backbone = build_backbone(component, pipeline.output_shape, run.task.outputs, context_width)
        folder.load_best(backbone, pipeline)
        super().__init__(pipeline, backbone, folder.load_heads(run), run.batch_size, device)
