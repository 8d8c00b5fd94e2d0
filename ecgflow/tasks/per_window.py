"""Tasks with one answer for each window, on which heads and explainers work."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.tasks.base import Targets, Task

if TYPE_CHECKING:
    from torch import Tensor

Outputs = NDArray[np.float64]  # [window, output]


@dataclass(frozen=True)
class PerOutput:
    """One estimator for each class or target. scikit-learn's own cannot weight each differently."""

    estimators: list[Any]

    def predict_proba(self, features: NDArray[np.float32]) -> Outputs:
        return np.column_stack([each.predict_proba(features)[:, 1] for each in self.estimators])

    def predict(self, features: NDArray[np.float32]) -> Outputs:
        return np.column_stack([each.predict(features) for each in self.estimators])


class WindowTask(Task):
    """A head gives outputs as the network does, and a decision has the form of a target."""

    head_metric: ClassVar[str]  # What a head's validation and its search go by.
    explained_as: ClassVar[str]  # The name of what `explained` gives.

    def for_windows(self, what: str) -> Self:
        return self

    @abstractmethod
    def targets(self, labels: Iterable[str]) -> Targets: ...

    @abstractmethod
    def labels(self, targets: Targets) -> NDArray[np.object_]: ...

    # Heads

    def fit_estimator(self, fit: Callable[[Targets], Any], targets: Targets) -> Any:
        """`fit` takes one number for each window."""
        return fit(targets)

    @abstractmethod
    def outputs_of(self, estimator: Any, features: NDArray[np.float32]) -> Outputs: ...

    @abstractmethod
    def outcomes(self, targets: Targets) -> NDArray[np.bool_]:
        """[window, outcome]: the groups of which an estimator needs examples."""

    def strata(self, targets: Targets) -> Targets:
        """One whole number for each window, by which folds and samples are kept alike."""
        return targets

    @abstractmethod
    def head_score(self, targets: Targets, decided: Targets) -> float: ...

    # Outputs

    @abstractmethod
    def decide(self, outputs: Outputs) -> Targets: ...

    @abstractmethod
    def decision_columns(self, outputs: Outputs) -> dict[str, Any]:
        """The columns of `predict`. A row of NaN stands for a window that could not be read."""

    @property
    @abstractmethod
    def output_columns(self) -> list[str]:
        """Those among them that hold the outputs."""

    @abstractmethod
    def test_rows(self, windows: pd.DataFrame, head: str, outputs: Outputs) -> pd.DataFrame:
        """One head's rows of predictions.csv."""

    # Explanations

    def explained(self, logits: "Tensor") -> "Tensor":
        """The output that is explained."""
        return logits

    @abstractmethod
    def called(self, explained: "Tensor", target: int) -> int:
        """The class that an explanation names as the network's choice, or -1 for none."""

    @abstractmethod
    def worth_explaining(self, outputs: Outputs) -> NDArray[np.bool_]:
        """[window, class]: what to explain in a recording that has no labels."""
