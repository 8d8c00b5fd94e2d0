"""Any number of classes for each window."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

from ecgflow.metrics.calibration import Reliability, reliability
from ecgflow.tasks.base import (
    NO_CLASS,
    SEPARATOR,
    ArrayOrTensor,
    Probabilities,
    Targets,
    Task,
    joined,
)

if TYPE_CHECKING:  # A prediction needs no torchmetrics.
    from torchmetrics import MetricCollection

THRESHOLD = 0.5


class MultiLabel(Task):
    """Targets are ones and zeros [window, class], and each class is a decision of its own."""

    name = "multi-label"
    stored_as: ClassVar[dict[str, Any]] = {"multilabel": True}
    label_field = "labels"
    default_loss = "binary-cross-entropy"
    onnx_activation = "Sigmoid"
    notes = (
        f"A window may have several classes, and is given each whose probability is over "
        f"{THRESHOLD}. Accuracy needs all of them right. Balanced accuracy is the mean of "
        "sensitivity and specificity.",
    )

    def names_in(self, label: str) -> list[str]:
        return [] if label == NO_CLASS else label.split(SEPARATOR)

    def targets(self, labels: Iterable[str]) -> Targets:
        return self.members(labels).astype(np.int64)

    def labels(self, targets: Targets) -> NDArray[np.object_]:
        names = np.array(self.classes, object)
        sets, rows = np.unique(targets, axis=0, return_inverse=True)
        return np.array([joined(names[each > 0]) for each in sets], object)[rows]

    def by_class(self, table: pd.DataFrame) -> pd.DataFrame:
        listed = table.assign(label=[self.names_in(label) for label in table["label"]])
        return listed.explode("label").dropna(subset="label")

    def loss_targets(self, targets: Tensor) -> Tensor:
        return targets.float()

    def class_weights(self, targets: Targets, balance: float) -> NDArray[np.float64]:
        """The weight of having each class, where lacking it has 1."""
        having = targets.sum(0)
        return ((len(targets) - having).clip(min=1) / having) ** balance

    def epoch_metrics(self) -> "MetricCollection":
        from ecgflow.metrics.epoch import epoch_metrics

        return epoch_metrics(self.outputs, _called_and_true, with_specificity=True)

    def fit_estimator(self, fit: Callable[[Targets], Any], targets: Targets) -> Any:
        return PerClass([fit(of_class) for of_class in targets.T])

    def outcomes(self, targets: Targets) -> NDArray[np.bool_]:
        return np.hstack([targets == 1, targets == 0])

    def strata(self, targets: Targets) -> Targets:
        """A window counts as one of its rarest outcome."""
        outcomes = self.outcomes(targets)
        return outcomes[:, np.argsort(outcomes.sum(0))].argmax(1)

    def activate(self, logits: Tensor) -> Tensor:
        return logits.sigmoid()

    def tempered(self, probabilities: ArrayOrTensor, temperature: float) -> ArrayOrTensor:
        powers = probabilities.clip(min=0) ** (1 / temperature)
        return powers / (powers + (1 - probabilities).clip(min=0) ** (1 / temperature))

    def decide(self, probabilities: Probabilities) -> Targets:
        return (probabilities > THRESHOLD).astype(np.int64)

    def log_odds(self, logits: Tensor) -> Tensor:
        return logits  # No class competes with another.

    def called(self, log_odds: Tensor, explained: int) -> int:
        return explained if log_odds[explained] > 0 else -1

    def score(
        self, probabilities: Probabilities, targets: Targets, subjects: Sequence[str]
    ) -> dict[str, Any]:
        from ecgflow.metrics.per_class import score_each_class

        decided = self.decide(probabilities)
        scores = score_each_class(probabilities, decided, targets, subjects, self.classes)
        return scores | {"calibration_error": self.reliability(probabilities, targets).error}

    def counts(self, targets: Targets, decided: Targets, subjects: Sequence[str]) -> Targets:
        from ecgflow.metrics.per_class import outcomes_by_subject

        return outcomes_by_subject(targets, decided, subjects)

    def scores_of(self, counts: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
        from ecgflow.metrics.per_class import scores_of_outcomes

        return scores_of_outcomes(counts)

    def reliability(self, probabilities: Probabilities, targets: Targets) -> Reliability:
        confidence = np.maximum(probabilities, 1 - probabilities)
        return reliability(confidence.ravel(), (self.decide(probabilities) == targets).ravel())

    def likelihood(self, probabilities: Probabilities, targets: Targets) -> Probabilities:
        return np.where(targets > 0, probabilities, 1 - probabilities)

    def error_confidence(self, probabilities: Probabilities, targets: Targets) -> Probabilities:
        return np.abs(probabilities - targets).max(1)  # Missing a class is an error too.


def _called_and_true(logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    return logits > 0, targets > 0


@dataclass(frozen=True)
class PerClass:
    """One binary estimator for each class. scikit-learn's own cannot weight each differently."""

    estimators: list[Any]

    def predict_proba(self, features: NDArray[np.float32]) -> NDArray[np.float64]:
        return np.column_stack([each.predict_proba(features)[:, 1] for each in self.estimators])
