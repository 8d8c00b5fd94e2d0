"""A peak around each point, such as a beat."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ecgflow.errors import require_positive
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

_THRESHOLD = 0.5
_REACH = 4  # In standard deviations.


@dataclass(frozen=True)
class HeatMap(SampleTask):
    """Targets are shares [window, class, time], which are 1 at a point and fall off beside it.

    Attributes:
        width_s: The standard deviation of each peak.
    """

    width_s: float = 0.03

    name = "heat map"
    stored_as: ClassVar[dict[str, Any]] = {"task": "heat-map"}
    options = ("tolerance_s", "width_s")
    target_form, default_loss = "shares", "binary-cross-entropy"
    metrics = ("macro_f1", "mean_error_ms")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(width_s=self.width_s)

    @property
    def reach_s(self) -> float:
        return _REACH * self.width_s

    def window_target(
        self, truth: Events, fs: float, start: int, length: int
    ) -> NDArray[np.float32]:
        points, heat = truth.take(truth.numbers > 0), np.zeros((self.outputs, length), np.float32)
        apart = ((start + np.arange(length)) / fs - points.times[:, :1]) / self.width_s
        np.maximum.at(heat, points.numbers - 1, np.exp(-0.5 * apart.clip(-9, 9) ** 2))
        is_known = labelled_samples(truth, fs, start, length) != IGNORED
        return np.where(is_known | (np.abs(apart) < _REACH).any(0), heat, np.float32(IGNORED))

    def for_loss(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        labelled = targets[:, 0] != IGNORED
        return logits.transpose(1, 2)[labelled], targets.transpose(1, 2)[labelled]

    def class_weights(self, targets: Any, balance: float) -> NDArray[np.float64]:
        """The weight of a peak, where the rest has 1."""
        parts = [(t.clip(min=0).sum((0, 2)), (t != IGNORED).sum((0, 2))) for t in in_parts(targets)]
        heat, samples = np.sum(parts, 0, dtype=float)
        return ((samples - heat).clip(min=1) / heat.clip(min=1)) ** balance

    def epoch_metrics(self) -> "MetricCollection":
        from ecgflow.metrics.epoch import dice_metrics

        return dice_metrics(self.outputs, _called_and_true)

    def activate(self, logits: Tensor) -> Tensor:
        return logits.sigmoid()

    def events(self, pieces: Iterable[Piece], fs: float) -> Events:
        """The classes are added up, so that a point is found even if its class is in doubt."""
        states, sums = [], []
        for first, heat in pieces:
            above = heat.sum(0, dtype=float) - _THRESHOLD
            terms = np.vstack([above, above * (first + np.arange(len(above))), heat])
            changes = run_starts(above > 0)
            states.append(above[changes] > 0)
            sums.append(np.add.reduceat(terms, changes, 1))
        changes = run_starts(is_peak := np.concatenate(states))
        weight, moment, *classes = np.add.reduceat(np.hstack(sums), changes, 1)[:, is_peak[changes]]
        centres = moment / weight / fs
        return Events(np.column_stack([centres, centres]), np.argmax(classes, 0) + 1)


def _called_and_true(logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    logits, targets = (each.transpose(1, 2).flatten(0, 1) for each in (logits, targets))
    return (logits > 0) & (targets != IGNORED), targets > _THRESHOLD
