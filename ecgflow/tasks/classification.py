"""What the tasks with classes for each window share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.metrics.calibration import Reliability, least_loss_temperature
from ecgflow.tasks.base import KNOWN_COLUMNS, UNREADABLE, Targets, Task
from ecgflow.tasks.per_window import Outputs, WindowTask

if TYPE_CHECKING:
    from torch import Tensor

Probabilities = Outputs
ArrayOrTensor = TypeVar("ArrayOrTensor", Probabilities, "Tensor")


class Classification(WindowTask):
    """The outputs are probabilities."""

    kind = "classification"
    metrics = ("accuracy", "balanced_accuracy", "macro_f1")
    monitor, head_metric = "val_balanced_accuracy", "balanced_accuracy"
    network_head, explained_as = "softmax", "log-odds"

    def for_classes(self, what: str) -> Self:
        return self

    def require_trainable(self) -> None:
        if len(self.classes) < 2:
            raise EcgflowError(
                f"Training needs two or more classes, but the data has {list(self.classes)}."
            )

    def require_can_score(self, other: Task, dataset: str) -> None:
        if other.kind != self.kind:
            super().require_can_score(other, dataset)

    def outputs_of(self, estimator: Any, features: NDArray[np.float32]) -> Probabilities:
        return np.asarray(estimator.predict_proba(features), float)

    def head_score(self, targets: Targets, decided: Targets) -> float:
        counts = self.counts(targets, decided, [""] * len(targets))
        return float(self.scores_of(counts[0])[self.head_metric])

    @abstractmethod
    def tempered(self, probabilities: ArrayOrTensor, temperature: float) -> ArrayOrTensor:
        """As if the logits were divided by the temperature (Guo et al., 2017)."""

    def fit_temperature(self, probabilities: Probabilities, targets: Targets) -> float:
        return least_loss_temperature(
            lambda temperature: self.likelihood(self.tempered(probabilities, temperature), targets)
        )

    @property
    def output_columns(self) -> list[str]:
        return [f"p_{name}" for name in self.classes]

    @property
    def number_columns(self) -> list[str]:
        return self.output_columns

    def decision_columns(self, outputs: Probabilities) -> dict[str, Any]:
        labels = self.labels(self.decide(outputs))
        predicted = np.where(np.isnan(outputs).any(1), UNREADABLE, labels)
        return {"predicted": predicted, **dict(zip(self.output_columns, outputs.T, strict=True))}

    def test_rows(self, windows: pd.DataFrame, head: str, outputs: Probabilities) -> pd.DataFrame:
        return windows[KNOWN_COLUMNS].assign(head=head, **self.decision_columns(outputs))

    def worth_explaining(self, outputs: Probabilities) -> NDArray[np.bool_]:
        likeliest = outputs == outputs.max(1, keepdims=True)
        return likeliest | self.members(self.decision_columns(outputs)["predicted"])

    @abstractmethod
    def score(
        self, probabilities: Probabilities, targets: Targets, subjects: Sequence[str]
    ) -> dict[str, Any]: ...

    @abstractmethod
    def counts(self, targets: Targets, decided: Targets, subjects: Sequence[str]) -> Targets: ...

    @abstractmethod
    def reliability(self, probabilities: Probabilities, targets: Targets) -> Reliability: ...

    @abstractmethod
    def likelihood(self, probabilities: Probabilities, targets: Targets) -> Probabilities:
        """The probability of each true outcome."""

    @abstractmethod
    def error_confidence(self, probabilities: Probabilities, targets: Targets) -> Probabilities:
        """How sure each wrong decision was."""

    def is_valid(self, table: pd.DataFrame) -> bool:
        named = self.knows([*table["label"].unique(), *table["predicted"].unique()])
        return named and bool(np.isfinite(table[self.output_columns]).all(axis=None))

    def score_table(self, table: pd.DataFrame) -> dict[str, Any]:
        """By window, subject and record."""
        from ecgflow.metrics.scores import pooled

        probabilities = table[self.output_columns].to_numpy(float)
        targets, subjects = self.targets(table["label"]), table["subject"]
        scores = self.score(probabilities, targets, subjects)
        scores["per_subject"] = self.score(*pooled(probabilities, targets, subjects))
        if table["record"].nunique() == subjects.nunique():
            return scores | {"per_record": scores["per_subject"]}
        of_records = pooled(probabilities, targets, subjects, table["record"])
        return scores | {"per_record": self.score(*of_records)}

    def subject_counts(self, table: pd.DataFrame) -> Targets:
        targets, decided = self.targets(table["label"]), self.targets(table["predicted"])
        return self.counts(targets, decided, table["subject"])

    def errors(self, table: pd.DataFrame) -> pd.DataFrame:
        wrong = table[table["label"] != table["predicted"]]
        chances, targets = wrong[self.output_columns].to_numpy(), self.targets(wrong["label"])
        return wrong.assign(severity=self.error_confidence(chances, targets))
