"""The scores that are logged at each epoch."""

from torch import Tensor
from torchmetrics import Metric, MetricCollection
from torchmetrics.classification import (
    MulticlassAccuracy,
    MultilabelExactMatch,
    MultilabelStatScores,
)


class _MultilabelBalancedAccuracy(MultilabelStatScores):
    """As in metrics.json: sensitivity and specificity, averaged over the classes that occur."""

    def compute(self) -> Tensor:
        tp, fp, tn, fn = self._final_state()
        ill, well = tp + fn, tn + fp
        balanced = (tp / ill.clamp(min=1) + tn / well.clamp(min=1)) / (1 + (well > 0))
        return (balanced * (ill > 0)).sum() / (ill > 0).sum().clamp(min=1)


def epoch_metrics(classes: int, multilabel: bool) -> MetricCollection:
    # Validating arguments would copy from the device at every batch.
    metrics: dict[str, Metric | MetricCollection]
    if multilabel:
        metrics = {
            "accuracy": MultilabelExactMatch(classes, validate_args=False),
            "balanced_accuracy": _MultilabelBalancedAccuracy(classes, validate_args=False),
        }
    else:
        metrics = {
            "accuracy": MulticlassAccuracy(classes, average="micro", validate_args=False),
            "balanced_accuracy": MulticlassAccuracy(classes, validate_args=False),
        }
    return MetricCollection(metrics, prefix="train_", compute_groups=False)
