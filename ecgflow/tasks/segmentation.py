"""One class, or the background, for each sample."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ecgflow.errors import require_positive
from ecgflow.tasks.base import NO_CLASS
from ecgflow.tasks.per_sample import (
    IGNORED,
    Events,
    Piece,
    SampleTask,
    in_parts,
    labelled_samples,
    run_starts,
)

if TYPE_CHECKING:
    from torchmetrics import MetricCollection


@dataclass(frozen=True)
class Segmentation(SampleTask):
    """Targets are class numbers [window, time], of which 0 is the background.

    Attributes:
        shortest_s: A shorter stretch, of a class or of the background, joins the one before it.
    """

    shortest_s: float = 0.03

    name = "segmentation"
    stored_as: ClassVar[dict[str, Any]] = {"task": "segmentation"}
    options = ("tolerance_s", "shortest_s")
    target_form, default_loss = "class", "cross-entropy"
    metrics = ("macro_f1", "mean_error_ms", "dice")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(shortest_s=self.shortest_s or None)

    @property
    def output_names(self) -> list[str]:
        return [NO_CLASS, *self.classes]

    def window_target(self, truth: Events, fs: float, start: int, length: int) -> NDArray[np.int64]:
        return labelled_samples(truth, fs, start, length)

    def for_loss(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        labelled = targets != IGNORED
        return logits.transpose(1, 2)[labelled], targets[labelled]

    def class_weights(self, targets: Any, balance: float) -> NDArray[np.float64]:
        parts = (np.bincount(t[t != IGNORED], minlength=self.outputs) for t in in_parts(targets))
        counts = np.sum(list(parts), 0)
        weights = counts.clip(min=1).astype(float) ** -balance
        return weights / np.average(weights, weights=counts)

    def epoch_metrics(self) -> "MetricCollection":
        from ecgflow.metrics.epoch import dice_metrics

        return dice_metrics(len(self.classes), _called_and_true)

    def activate(self, logits: Tensor) -> Tensor:
        return logits.softmax(1)

    def events(self, pieces: Iterable[Piece], fs: float) -> Events:
        firsts, classes, end = [], [], 0
        for first, probabilities in pieces:
            called = probabilities.argmax(0)
            firsts.append(first + (changes := run_starts(called)))
            classes.append(called[changes])
            end = first + len(called)
        starts, numbers = _merged(np.concatenate(firsts), np.concatenate(classes))
        is_long = np.diff(starts, append=end) >= self.shortest_s * fs
        # Before the first long stretch, the background stands in.
        starts, numbers = _merged(np.r_[starts[0], starts[is_long]], np.r_[0, numbers[is_long]])
        times = np.column_stack([starts, np.r_[starts[1:], end]]) / fs
        return Events(times, numbers).take(numbers > 0)


def _merged(
    starts: NDArray[np.int64], numbers: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    kept = run_starts(numbers)
    return starts[kept], numbers[kept]


def _called_and_true(logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    classes, true = torch.arange(1, logits.shape[1], device=logits.device), targets.view(-1, 1)
    # argmax is several times slower along this axis.
    return (logits.max(1).indices.view(-1, 1) == classes) & (true != IGNORED), true == classes
