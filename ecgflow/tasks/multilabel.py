"""Any number of classes for each window."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ecgflow.metrics.calibration import Reliability, reliability
from ecgflow.tasks.base import Targets, joined
from ecgflow.tasks.classification import ArrayOrTensor, Classification, Probabilities
from ecgflow.tasks.per_window import PerOutput

if TYPE_CHECKING:  # A prediction needs no torchmetrics.
    from torchmetrics import MetricCollection

THRESHOLD = 0.5


class MultiLabel(Classification):
    """Targets are ones and zeros [window, class], and each class is a decision of its own."""

    name = "multi-label"
    stored_as: ClassVar[dict[str, Any]] = {"multilabel": True}
    label_fields = ("labels",)
    target_form, default_loss = "shares", "binary-cross-entropy"
    onnx_activation = "Sigmoid"
    notes = (
        f"A window may have several classes, and is given each whose probability is over "
        f"{THRESHOLD}. Accuracy needs all of them right. Balanced accuracy is the mean of "
        "sensitivity and specificity.",
    )

    def targets(self, labels: Iterable[str]) -> Targets:
        return self.members(labels).astype(np.int64)

    def labels(self, targets: Targets) -> NDArray[np.object_]:
        names = np.array(self.classes, object)
        sets, rows = np.unique(targets, axis=0, return_inverse=True)
        return np.array([joined(names[each > 0]) for each in sets], object)[rows]

    def for_loss(self, logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        return logits, targets.float()

    def class_weights(self, targets: Targets, balance: float) -> NDArray[np.float64]:
        """The weight of having each class, where lacking it has 1."""
        having = targets.sum(0)
        return ((len(targets) - having).clip(min=1) / having) ** balance

    def epoch_metrics(self) -> "MetricCollection":
        from ecgflow.metrics.epoch import epoch_metrics

        return epoch_metrics(self.outputs, _called_and_true, with_specificity=True)

    def fit_estimator(self, fit: Callable[[Targets], Any], targets: Targets) -> Any:
        return PerOutput([fit(of_class) for of_class in targets.T])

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

    def decide(self, outputs: Probabilities) -> Targets:
        return (outputs > THRESHOLD).astype(np.int64)

    def called(self, explained: Tensor, target: int) -> int:
        return target if explained[target] > 0 else -1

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
