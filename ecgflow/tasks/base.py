"""What every task provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError

if TYPE_CHECKING:  # Datasets need tasks, and no torch.
    from torch import Tensor
    from torchmetrics import MetricCollection

    from ecgflow.tasks.classification import Classification
    from ecgflow.tasks.per_window import WindowTask

# Tables hold a window's classes as one text. A semicolon would split it in some spreadsheets.
SEPARATOR = "|"
NO_CLASS = "(none)"
UNREADABLE = "unreadable"
KNOWN_COLUMNS = ["window", "record", "subject", "label"]

TaskKind = Literal["classification", "regression", "segmentation"]
# What a loss gets: a class number for each row of logits, or for each logit a share or a number.
TargetForm = Literal["class", "shares", "numbers"]
Targets = NDArray[Any]


def joined(names: Iterable[str]) -> str:
    return SEPARATOR.join(sorted(set(names))) or NO_CLASS


def numbers_as_label(values: Iterable[float]) -> str:
    return SEPARATOR.join(f"{value:z.12g}" for value in values)


@dataclass(frozen=True)
class Task(ABC):
    """All that differs between kinds of target.

    A label is a window's truth as text, and a target is the same in numbers. A network gives
    logits, which `activate` makes outputs: probabilities, or numbers in the target's unit.
    """

    classes: Sequence[str]  # In a regression, the names of the targets.

    name: ClassVar[str]
    kind: ClassVar[TaskKind]
    stored_as: ClassVar[dict[str, Any]]  # What marks the task in run.json and metrics.json.
    options: ClassVar[tuple[str, ...]] = ()  # The fields that data.task_options may set.
    label_fields: ClassVar[tuple[str, ...]]  # Those of a Recording that may hold its truth.
    target_form: ClassVar[TargetForm]
    default_loss: ClassVar[str]
    metrics: ClassVar[tuple[str, ...]]  # The main test scores, which have intervals.
    monitor: ClassVar[str]  # What picks the best epoch, unless a config says.
    network_head: ClassVar[str] = "network"  # The network's own output, scored beside the heads.
    onnx_activation: ClassVar[str | None] = None  # An operator that does what `activate` does.
    onnx_output: ClassVar[str] = "probabilities"
    per_sample: ClassVar[bool] = False
    notes: ClassVar[tuple[str, ...]] = ()  # For a reader of its scores.

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> Self:
        return cls(list(entry["classes"]), **entry.get("task_options", {}))

    def to_entry(self) -> dict[str, Any]:
        own = {"task_options": {key: getattr(self, key) for key in self.options}}
        return {"classes": list(self.classes), **self.stored_as, **(own if self.options else {})}

    @property
    def output_names(self) -> list[str]:
        return list(self.classes)

    @property
    def outputs(self) -> int:
        return len(self.output_names)

    def output_shape(self, window: int) -> tuple[int, ...]:
        return (self.outputs, window) if self.per_sample else (self.outputs,)

    # What makes sense. `what` begins the sentence of the error.

    def for_windows(self, what: str) -> "WindowTask":
        raise EcgflowError(
            f"{what} needs one answer for each window, and {self.kind} has one for each sample."
        )

    def for_classes(self, what: str) -> "Classification":
        raise EcgflowError(f"{what} is for classification, and this is {self.kind}.")

    def require_one_class(self, complaint: str) -> None:
        """Refuse a setting that needs each window to have exactly one class."""
        raise EcgflowError(complaint)

    def require_trainable(self) -> None:
        if not self.classes:
            raise EcgflowError(f"The data has nothing to learn for {self.kind}.")

    def require_can_score(self, other: "Task", dataset: str) -> None:
        """Refuse a dataset whose kind of label a model of this task cannot be tested on."""
        if other.name != self.name:
            raise EcgflowError(
                f"The model's task is {self.name}, and that of {dataset} is {other.name}."
            )

    def unknown_classes(self, other: "Task") -> list[str]:
        return [name for name in other.classes if name not in self.classes]

    # Labels

    def names_in(self, label: str) -> list[str]:
        """The classes in a label."""
        return [] if label == NO_CLASS else label.split(SEPARATOR)

    def knows(self, labels: Iterable[str]) -> bool:
        return {name for label in set(labels) for name in self.names_in(str(label))} <= set(
            self.classes
        )

    def members(self, labels: Iterable[str]) -> NDArray[np.bool_]:
        """[window, class]: whether the window has the class."""
        rows, distinct = pd.factorize(pd.Series(labels, dtype=object))
        named = [np.isin(self.classes, self.names_in(label)) for label in distinct]
        return np.array(named, bool).reshape(-1, len(self.classes))[rows]

    def by_class(self, table: pd.DataFrame) -> pd.DataFrame:
        """Each row once for every class that it has, with that class as its `label`."""
        listed = table.assign(label=[self.names_in(label) for label in table["label"]])
        return listed.explode("label").dropna(subset="label")

    def split_groups(self, table: pd.DataFrame, unit: str) -> tuple[pd.DataFrame, Sequence[str]]:
        """The rows with the group as their `label`, and the groups that every side needs."""
        return self.by_class(table), self.classes

    # Training

    @property
    def is_fitted(self) -> bool:
        return True

    def fitted(self, labels: Iterable[str]) -> Self:
        """With what it learns from the labels of the training windows."""
        return self

    def continuing(self, parent: "Task") -> tuple[Self, dict[int, int]]:
        """For fine-tuning: the task, and each output's place among the parent's if it has one."""
        earlier = parent.output_names if parent.name == self.name else []
        shared = (pair for pair in enumerate(self.output_names) if pair[1] in earlier)
        return self, {place: earlier.index(name) for place, name in shared}

    def for_loss(self, logits: "Tensor", targets: "Tensor") -> tuple["Tensor", "Tensor"]:
        """Logits [rows, outputs], and their targets in the type that torch's losses take."""
        return logits, targets

    def for_metrics(self, logits: "Tensor") -> "Tensor":
        return logits

    @abstractmethod
    def class_weights(self, targets: Any, balance: float) -> NDArray[np.float64]: ...

    @abstractmethod
    def epoch_metrics(self) -> "MetricCollection":
        """Scores that are updated with each batch, without waiting for the device."""

    @abstractmethod
    def activate(self, logits: "Tensor") -> "Tensor":
        """From logits to outputs."""

    @property
    def output_unit(self) -> float:
        """The size of a usual difference between outputs."""
        return 1.0

    # Scores, from one head's rows of predictions.csv

    @property
    @abstractmethod
    def number_columns(self) -> list[str]: ...

    @abstractmethod
    def is_valid(self, table: pd.DataFrame) -> bool: ...

    @abstractmethod
    def score_table(self, table: pd.DataFrame) -> dict[str, Any]:
        """The test scores, with intervals over subjects."""

    @abstractmethod
    def subject_counts(self, table: pd.DataFrame) -> NDArray[Any]:
        """For each subject in sorted order, numbers whose sum `scores_of` takes."""

    @abstractmethod
    def scores_of(self, counts: NDArray[Any]) -> dict[str, NDArray[np.float64]]: ...

    @abstractmethod
    def errors(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows that are wrong, with a column `severity`."""
