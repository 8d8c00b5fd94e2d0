"""What every task provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.metrics.calibration import Reliability, least_loss_temperature

if TYPE_CHECKING:  # Datasets need tasks, and no torch.
    from torch import Tensor
    from torchmetrics import MetricCollection

# Tables hold a window's classes as one text. A semicolon would split it in some spreadsheets.
SEPARATOR = "|"
NO_CLASS = "(none)"
UNREADABLE = "unreadable"

Targets = NDArray[np.int64]
Probabilities = NDArray[np.float64]
ArrayOrTensor = TypeVar("ArrayOrTensor", Probabilities, "Tensor")


def joined(names: Iterable[str]) -> str:
    return SEPARATOR.join(sorted(set(names))) or NO_CLASS


@dataclass(frozen=True)
class Task(ABC):
    """All that differs between kinds of target.

    A label is a window's truth as text, and a target is the same in numbers. A network gives
    logits, a head gives probabilities, and a decision has the form of a target.
    """

    classes: Sequence[str]

    name: ClassVar[str]
    stored_as: ClassVar[dict[str, Any]]  # What marks the kind in run.json and metrics.json.
    label_field: ClassVar[str] = "label"  # Of a Recording.
    default_loss: ClassVar[str]
    onnx_activation: ClassVar[str]
    notes: ClassVar[tuple[str, ...]] = ()  # For a reader of its scores.

    def to_entry(self) -> dict[str, Any]:
        return {"classes": list(self.classes), **self.stored_as}

    @property
    def outputs(self) -> int:
        return len(self.classes)

    # Labels and targets

    @abstractmethod
    def names_in(self, label: str) -> list[str]:
        """The classes in a label."""

    @abstractmethod
    def targets(self, labels: Iterable[str]) -> Targets: ...

    @abstractmethod
    def labels(self, targets: Targets) -> NDArray[np.object_]: ...

    def knows(self, labels: Iterable[str]) -> bool:
        return {name for label in set(labels) for name in self.names_in(label)} <= set(self.classes)

    def members(self, labels: Iterable[str]) -> NDArray[np.bool_]:
        """[window, class]: whether the window has the class."""
        rows, distinct = pd.factorize(pd.Series(labels, dtype=object))
        named = [np.isin(self.classes, self.names_in(label)) for label in distinct]
        return np.array(named, bool).reshape(-1, len(self.classes))[rows]

    def by_class(self, table: pd.DataFrame) -> pd.DataFrame:
        """Each row once for every class that it has, with that class as its `label`."""
        return table

    def require_one_class(self, complaint: str) -> None:
        """Refuse a setting that needs each window to have exactly one class."""
        raise EcgflowError(complaint)

    def require_can_score(self, other: "Task", dataset: str) -> None:  # noqa: B027
        """Refuse a dataset whose kind of label a model of this task cannot be tested on."""

    # Training

    def loss_targets(self, targets: "Tensor") -> "Tensor":
        """A batch's targets in the type that torch's losses take."""
        return targets

    @abstractmethod
    def class_weights(self, targets: Targets, balance: float) -> NDArray[np.float64]: ...

    @abstractmethod
    def epoch_metrics(self) -> "MetricCollection":
        """Scores that are updated with logits and targets, without waiting for the device."""

    # Heads

    def fit_estimator(self, fit: Callable[[Targets], Any], targets: Targets) -> Any:
        """`fit` takes one number for each window."""
        return fit(targets)

    @abstractmethod
    def outcomes(self, targets: Targets) -> NDArray[np.bool_]:
        """[window, outcome]: the groups of which an estimator needs examples."""

    def strata(self, targets: Targets) -> Targets:
        """One number for each window, by which folds are kept alike."""
        return targets

    # Outputs

    @abstractmethod
    def activate(self, logits: "Tensor") -> "Tensor":
        """From logits to probabilities."""

    @abstractmethod
    def tempered(self, probabilities: ArrayOrTensor, temperature: float) -> ArrayOrTensor:
        """As if the logits were divided by the temperature (Guo et al., 2017)."""

    @abstractmethod
    def decide(self, probabilities: Probabilities) -> Targets: ...

    @abstractmethod
    def log_odds(self, logits: "Tensor") -> "Tensor":
        """The output that is explained."""

    @abstractmethod
    def called(self, log_odds: "Tensor", explained: int) -> int:
        """The class that an explanation names as the network's choice, or -1 for none."""

    @property
    def probability_columns(self) -> list[str]:
        return [f"p_{name}" for name in self.classes]

    def decision_columns(self, probabilities: Probabilities) -> dict[str, Any]:
        """`predicted` and `p_<class>`. A row of NaN stands for a window that could not be read."""
        labels = self.labels(self.decide(probabilities))
        predicted = np.where(np.isnan(probabilities).any(1), UNREADABLE, labels)
        columns = zip(self.probability_columns, probabilities.T, strict=True)
        return {"predicted": predicted, **dict(columns)}

    # Scores

    @abstractmethod
    def score(
        self, probabilities: Probabilities, targets: Targets, subjects: Sequence[str]
    ) -> dict[str, Any]:
        """The test scores, with intervals over subjects."""

    @abstractmethod
    def counts(self, targets: Targets, decided: Targets, subjects: Sequence[str]) -> Targets:
        """For each subject in sorted order, numbers whose sum `scores_of` takes."""

    @abstractmethod
    def scores_of(self, counts: NDArray[Any]) -> dict[str, NDArray[np.float64]]: ...

    @abstractmethod
    def reliability(self, probabilities: Probabilities, targets: Targets) -> Reliability: ...

    @abstractmethod
    def likelihood(self, probabilities: Probabilities, targets: Targets) -> Probabilities:
        """The probability of each true outcome."""

    @abstractmethod
    def error_confidence(self, probabilities: Probabilities, targets: Targets) -> Probabilities:
        """How sure each wrong decision was."""

    def balanced_accuracy(self, targets: Targets, decided: Targets) -> float:
        counts = self.counts(targets, decided, [""] * len(targets))
        return float(self.scores_of(counts[0])["balanced_accuracy"])

    def fit_temperature(self, probabilities: Probabilities, targets: Targets) -> float:
        return least_loss_temperature(
            lambda temperature: self.likelihood(self.tempered(probabilities, temperature), targets)
        )

    def score_table(self, table: pd.DataFrame) -> dict[str, Any]:
        """The scores of one head's rows of predictions.csv: by window, subject and record."""
        from ecgflow.metrics.scores import pooled

        probabilities = table[self.probability_columns].to_numpy(float)
        targets, subjects = self.targets(table["label"]), table["subject"]
        scores = self.score(probabilities, targets, subjects)
        scores["per_subject"] = self.score(*pooled(probabilities, targets, subjects))
        if table["record"].nunique() == subjects.nunique():
            return scores | {"per_record": scores["per_subject"]}
        of_records = pooled(probabilities, targets, subjects, table["record"])
        return scores | {"per_record": self.score(*of_records)}
