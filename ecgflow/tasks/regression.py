"""One or several numbers for each window."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.metrics import regression
from ecgflow.tasks.base import KNOWN_COLUMNS, SEPARATOR, Targets, Task, numbers_as_label
from ecgflow.tasks.per_window import Outputs, PerOutput, WindowTask

if TYPE_CHECKING:
    from torch import Tensor
    from torchmetrics import MetricCollection

_MOST_GROUPS, _UNITS_IN_A_GROUP = 5, 20
_LEARNED = ("mean", "spread", "constant")


@dataclass(frozen=True)
class Regression(WindowTask):
    """Targets are numbers [window, target], and the network's logits are those standardised.

    Attributes:
        mean: With `spread`, what the logits are relative to. Fine-tuning keeps the parent's.
        constant: The mean of the training windows, whose score stands beside a model's.
    """

    mean: Sequence[float] = field(default=(), compare=False)
    spread: Sequence[float] = field(default=(), compare=False)
    constant: Sequence[float] = field(default=(), compare=False)

    name = kind = "regression"
    stored_as: ClassVar[dict[str, Any]] = {"task": "regression"}
    label_fields = ("values", "beats", "stretches")
    target_form, default_loss = "numbers", "mse"
    metrics = regression.METRICS
    monitor, head_metric = "val_r2", "r2"
    onnx_output, explained_as = "values", "estimate"

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> Self:
        return cls(list(entry["classes"]), **entry.get("target_scale", {}))

    def to_entry(self) -> dict[str, Any]:
        return super().to_entry() | {"target_scale": {k: list(vars(self)[k]) for k in _LEARNED}}

    def unknown_classes(self, other: Task) -> list[str]:
        return []  # One target may have another name. `require_can_score` looks at several.

    def require_can_score(self, other: Task, dataset: str) -> None:
        super().require_can_score(other, dataset)
        if list(other.classes) != list(self.classes) and (self.outputs, other.outputs) != (1, 1):
            raise EcgflowError(
                f"The model estimates {', '.join(self.classes)}, and {dataset} has "
                f"{', '.join(other.classes)}. Name the model's in data.dataset_options.targets."
            )

    def names_in(self, label: str) -> list[str]:
        return list(self.classes)

    def knows(self, labels: Iterable[str]) -> bool:
        try:
            return bool(np.isfinite(self.targets(list(labels))).all())
        except ValueError:
            return False

    def targets(self, labels: Iterable[str]) -> Targets:
        rows, distinct = pd.factorize(pd.Series(labels, dtype=object))
        values = np.array([label.split(SEPARATOR) for label in distinct], float)
        return values.reshape(len(distinct), self.outputs)[rows]

    def labels(self, targets: Targets) -> NDArray[np.object_]:
        return np.array([numbers_as_label(row) for row in targets.tolist()], object)

    def split_groups(self, table: pd.DataFrame, unit: str) -> tuple[pd.DataFrame, Sequence[str]]:
        """Equal shares by the first target, so that every side spans its range."""
        first = pd.Series(self.targets(table["label"])[:, 0])
        means = first.groupby(table[unit].to_numpy(object)).mean()
        count = min(_MOST_GROUPS, max(1, len(means) // _UNITS_IN_A_GROUP))
        names = [f"{self.classes[0]} range {n + 1}" for n in range(count)] if count > 1 else [""]
        places = (means.rank(method="first").to_numpy(int) - 1) * count // len(means)
        return pd.DataFrame({unit: means.index, "label": np.array(names)[places]}), names

    @property
    def is_fitted(self) -> bool:
        return bool(self.constant)

    def fitted(self, labels: Iterable[str]) -> Self:
        targets = self.targets(labels)
        for name, values in zip(self.classes, targets.T, strict=True):
            if not np.ptp(values):
                raise EcgflowError(f"Every training window has the same {name}: {values[0]:g}.")
        mean, spread = targets.mean(0).tolist(), targets.std(0).tolist()
        return replace(self, mean=self.mean or mean, spread=self.spread or spread, constant=mean)

    def continuing(self, parent: Task) -> tuple[Self, dict[int, int]]:
        """A parent's outputs mean nothing without its scale."""
        if not isinstance(parent, Regression) or not set(self.classes) <= set(parent.classes):
            return self, {}
        places = super().continuing(parent)[1]
        mean, spread = ([own[n] for n in places.values()] for own in (parent.mean, parent.spread))
        return replace(self, mean=mean, spread=spread), places

    def for_loss(self, logits: "Tensor", targets: "Tensor") -> tuple["Tensor", "Tensor"]:
        mean, spread = self._scale(targets)
        return logits.float(), (targets - mean) / spread

    def for_metrics(self, logits: "Tensor") -> "Tensor":
        return self.activate(logits.float())

    def class_weights(self, targets: Targets, balance: float) -> NDArray[np.float64]:
        raise EcgflowError("A regression has no classes to weigh. Set model.class_balance to 0.")

    def epoch_metrics(self) -> "MetricCollection":
        from ecgflow.metrics.epoch import regression_metrics

        return regression_metrics(self.outputs)

    def activate(self, logits: "Tensor") -> "Tensor":
        mean, spread = self._scale(logits)
        return logits * spread + mean

    def _scale(self, like: "Tensor") -> tuple["Tensor", "Tensor"]:
        import torch

        if not self.mean:
            raise EcgflowError("The model has not been trained, so its numbers have no scale.")
        scale = torch.tensor([self.mean, self.spread], dtype=like.dtype)
        mean, spread = scale.to(like.device, non_blocking=True)
        return mean, spread

    @property
    def output_unit(self) -> float:
        return max(self.spread)

    def fit_estimator(self, fit: Callable[[Targets], Any], targets: Targets) -> Any:
        fitted = [fit(of_target) for of_target in targets.T]
        return PerOutput(fitted) if fitted[1:] else fitted[0]

    def outputs_of(self, estimator: Any, features: NDArray[np.float32]) -> Outputs:
        return np.asarray(estimator.predict(features), float).reshape(len(features), self.outputs)

    def outcomes(self, targets: Targets) -> NDArray[np.bool_]:
        return np.ones((len(targets), 1), bool)

    def strata(self, targets: Targets) -> Targets:
        return np.zeros(len(targets), np.int64)

    def head_score(self, targets: Targets, decided: Targets) -> float:
        """R² is not defined for targets that are all the same, and is then taken as 0."""
        sums = regression.sums_by_subject(targets, decided, [""] * len(targets))
        return float(np.nan_to_num(self.scores_of(sums[0])[self.head_metric]))

    def decide(self, outputs: Outputs) -> Targets:
        return outputs

    @property
    def output_columns(self) -> list[str]:
        return [f"predicted_{name}" for name in self.classes] if self.outputs > 1 else ["predicted"]

    def decision_columns(self, outputs: Outputs) -> dict[str, Any]:
        return dict(zip(self.output_columns, outputs.T, strict=True))

    def test_rows(self, windows: pd.DataFrame, head: str, outputs: Outputs) -> pd.DataFrame:
        """A row for each window and target."""
        rows = windows[KNOWN_COLUMNS].iloc[np.arange(len(windows)).repeat(self.outputs)]
        return rows.assign(
            label=self.targets(windows["label"]).ravel(),
            head=head,
            predicted=outputs.ravel(),
            target=np.tile(np.array(self.classes, object), len(windows)),
            constant=np.tile(self.constant, len(windows)),
        ).reset_index(drop=True)

    def called(self, explained: "Tensor", target: int) -> int:
        return -1

    def worth_explaining(self, outputs: Outputs) -> NDArray[np.bool_]:
        return np.isfinite(outputs)

    @property
    def number_columns(self) -> list[str]:
        return ["label", "predicted", "constant"]

    def is_valid(self, table: pd.DataFrame) -> bool:
        counts = table["target"].value_counts()
        is_whole = set(counts.index) == set(self.classes) and counts.nunique() == 1
        return is_whole and bool(np.isfinite(table[self.number_columns]).all(axis=None))

    def score_table(self, table: pd.DataFrame) -> dict[str, Any]:
        """By window, and by the means of each subject and each record."""
        views = {"per_subject": ["subject"], "per_record": ["subject", "record"]}
        return self._score(table) | {
            view: self._score(
                table.groupby([*keys, "target"], as_index=False)[self.number_columns].mean()
            )
            for view, keys in views.items()
        }

    def subject_counts(self, table: pd.DataFrame) -> NDArray[np.float64]:
        truth, predicted, _, subjects = self._columns(table)
        return regression.sums_by_subject(truth, predicted, subjects)

    def scores_of(self, counts: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
        return regression.scores_of(counts)

    def errors(self, table: pd.DataFrame) -> pd.DataFrame:
        spread = table["target"].map(dict(zip(self.classes, self.spread, strict=True)))
        return table.assign(severity=(table["predicted"] - table["label"]).abs() / spread)

    def _score(self, table: pd.DataFrame) -> dict[str, Any]:
        truth, predicted, constant, subjects = self._columns(table)
        scores = regression.score(truth, predicted, subjects, self.classes)
        return scores | {"constant": regression.score(truth, constant, subjects, self.classes)}

    def _columns(self, table: pd.DataFrame) -> tuple[Outputs, Outputs, Outputs, Sequence[str]]:
        own = [table[table["target"] == name] for name in self.classes]
        truth, predicted, constant = (
            np.column_stack([each[column] for each in own]) for column in self.number_columns
        )
        return truth, predicted, constant, own[0]["subject"]
