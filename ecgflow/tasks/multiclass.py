"""One class for each window."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from ecgflow.metrics import bootstrap
from ecgflow.metrics.calibration import Reliability, reliability
from ecgflow.tasks.base import Targets, Task
from ecgflow.tasks.classification import ArrayOrTensor, Classification, Probabilities

if TYPE_CHECKING:  # A prediction needs no torchmetrics.
    from torchmetrics import MetricCollection


class MultiClass(Classification):
    """Targets are class numbers [window], and the classes compete in a softmax."""

    name = "multi-class"
    stored_as: ClassVar[dict[str, Any]] = {"multilabel": False}
    label_fields = ("label", "beats", "stretches")
    target_form, default_loss = "class", "cross-entropy"
    onnx_activation = "Softmax"

    def names_in(self, label: str) -> list[str]:
        return [label]

    def by_class(self, table: pd.DataFrame) -> pd.DataFrame:
        return table

    def targets(self, labels: Iterable[str]) -> Targets:
        return pd.Index(self.classes).get_indexer(labels).astype(np.int64)

    def labels(self, targets: Targets) -> NDArray[np.object_]:
        return np.array(self.classes, object)[targets]

    def require_one_class(self, complaint: str) -> None:
        pass

    def require_can_score(self, other: Task, dataset: str) -> None:
        super().require_can_score(other, dataset)
        other.require_one_class(f"The model gives one class a window, and {dataset} has several.")

    def class_weights(self, targets: Targets, balance: float) -> NDArray[np.float64]:
        """Each class's count to the power of `-balance`, scaled so that the mean window has 1."""
        weights = np.bincount(targets).astype(float) ** -balance
        return weights / weights[targets].mean()

    def epoch_metrics(self) -> "MetricCollection":
        from ecgflow.metrics.epoch import epoch_metrics

        return epoch_metrics(self.outputs, _called_and_true, with_specificity=False)

    def outcomes(self, targets: Targets) -> NDArray[np.bool_]:
        return targets[:, None] == np.unique(targets)

    def activate(self, logits: Tensor) -> Tensor:
        return logits.softmax(1)

    def tempered(self, probabilities: ArrayOrTensor, temperature: float) -> ArrayOrTensor:
        powers = probabilities.clip(min=0) ** (1 / temperature)
        return powers / powers.sum(1)[:, None]

    def decide(self, outputs: Probabilities) -> Targets:
        return outputs.argmax(1)

    def explained(self, logits: Tensor) -> Tensor:
        own = torch.eye(logits.shape[1], dtype=torch.bool, device=logits.device)
        return logits - logits[:, None].masked_fill(own, -torch.inf).logsumexp(2)

    def called(self, explained: Tensor, target: int) -> int:
        return int(explained.argmax())

    def score(
        self, probabilities: Probabilities, targets: Targets, subjects: Sequence[str]
    ) -> dict[str, Any]:
        from ecgflow.metrics.scores import score_with_intervals

        scores = score_with_intervals(probabilities, targets, subjects, self.classes)
        return scores | {"calibration_error": self.reliability(probabilities, targets).error}

    def counts(self, targets: Targets, decided: Targets, subjects: Sequence[str]) -> Targets:
        return bootstrap.confusions_by_subject(targets, decided, subjects, len(self.classes))

    def scores_of(self, counts: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
        return bootstrap.scores_of(counts)

    def reliability(self, probabilities: Probabilities, targets: Targets) -> Reliability:
        return reliability(probabilities.max(1), self.decide(probabilities) == targets)

    def likelihood(self, probabilities: Probabilities, targets: Targets) -> Probabilities:
        return probabilities[np.arange(len(targets)), targets]

    def error_confidence(self, probabilities: Probabilities, targets: Targets) -> Probabilities:
        return probabilities.max(1)


def _called_and_true(logits: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    classes = torch.arange(logits.shape[1], device=logits.device)
    return logits.argmax(1, keepdim=True) == classes, targets[:, None] == classes
