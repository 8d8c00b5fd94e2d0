"""A head as a config describes it: a registered estimator on one tap.

A run without heads opens without importing scikit-learn.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ecgflow import registry
from ecgflow.errors import EcgflowError
from ecgflow.heads import sizing
from ecgflow.heads.storage import ARRAYS, SKOPS, read_head, write_head
from ecgflow.heads.streaming import fit_in_parts
from ecgflow.tasks.base import Targets, Task
from ecgflow.tasks.classification import Classification
from ecgflow.tasks.per_window import Outputs, PerOutput, WindowTask
from ecgflow.utils.components import Component, entry_as_mapping
from ecgflow.utils.files import atomic

_FILE_NAME = re.compile(r"\w[\w.-]*")


@dataclass(frozen=True)
class FittedHead:
    """An estimator on a tap. With neither, it is the network's own output."""

    task: Task
    tap: str | None = None
    estimator: Any = None
    temperature: float = 1.0
    fault: str | None = None  # Why its file cannot be opened.

    def outputs(self, logits: Tensor, features: Mapping[str, Tensor]) -> Outputs:
        if self.tap is None:
            return self.task.activate(logits.cpu().double() / self.temperature).numpy()
        values = features[self.tap].cpu().numpy()
        return self.tempered(self.task.for_windows("A head").outputs_of(self.estimator, values))

    def tempered(self, outputs: Outputs) -> Outputs:
        if self.temperature == 1:
            return outputs
        return self.task.for_classes("calibrate").tempered(outputs, self.temperature)


@dataclass(frozen=True)
class Head:
    label: str
    tap: str
    component: Component
    balanced: bool
    # Also score it as Ozaltin and Yeniay did: refitted on this share of all windows.
    resplit: float | None = None
    search: dict[str, list[Any]] | None = None  # Values to try for some options.
    max_windows: int | None = None

    @classmethod
    def from_entry(
        cls, entry: str | Mapping[str, Any], default_tap: str, task_kind: str = "classification"
    ) -> "Head":
        options = entry_as_mapping("head", entry)
        name = options.pop("name")
        label = options.pop("label", None) or name.partition(registry.OBJECT_MARK)[0]
        tap = options.pop("tap", None) or default_tap
        resplit = options.pop("resplit", None)
        balanced = options.pop("balanced", None)
        search = options.pop("search", None)
        most = options.pop("max_windows", None)
        component = Component.resolve("head", name, options)
        if balanced is None:
            estimator = component.create(seed=0, num_features=1)
            balanced = task_kind == "classification" and _weight_argument(estimator) is not None
        if not isinstance(balanced, bool):
            raise EcgflowError(f"balanced must be true or false, but is {balanced!r}.")
        if not isinstance(label, str) or not _FILE_NAME.fullmatch(label):
            raise EcgflowError(f"A head's label takes letters, digits, - . and _, not {label!r}.")
        if not isinstance(tap, str):
            raise EcgflowError(f"The tap of head {label!r} must be one name, not {tap!r}.")
        if resplit is not None and not (isinstance(resplit, float) and 0 < resplit < 1):
            raise EcgflowError(f"resplit must be a share between 0 and 1, but is {resplit!r}.")
        if most is not None and not (type(most) is int and most > 0):
            raise EcgflowError(f"max_windows must be a positive whole number, but is {most!r}.")
        return cls(label, tap, component, balanced, resplit, _checked_grid(name, search), most)

    def with_options(self, options: Mapping[str, Any]) -> "Head":
        chosen = Component.resolve(
            "head", self.component.name, self.component.options | {**options}
        )
        return replace(self, component=chosen, search=None)

    def to_entry(self) -> dict[str, Any]:
        own = {
            "label": self.label,
            "tap": self.tap,
            "balanced": self.balanced,
            "resplit": self.resplit,
            "search": self.search,
            "max_windows": self.max_windows,
        }
        return self.component.to_entry() | own

    def gives_numbers(self, task: Task) -> bool:
        """Whether it is a regressor, when it is asked for this task."""
        return is_regressor_like(self.component.create(seed=0, num_features=1, data_task=task.kind))

    def check_size(self, windows: int, width: int) -> None:
        if not self.max_windows:
            sizing.check_size(self.label, self.component.name, windows, width)

    def fit(
        self,
        task: WindowTask,
        features: NDArray[np.float32],
        targets: Targets,
        seed: int,
        rows: NDArray[np.int64] | None = None,
    ) -> Any:
        """On `rows`, by default all. `features` may lie on disk."""
        from sklearn import config_context

        chosen = np.arange(len(targets)) if rows is None else rows
        # The caller may have switched routing on, under which a Pipeline refuses our weights.
        with config_context(enable_metadata_routing=False):
            return task.fit_estimator(
                lambda y: self._fit_one(task, features, y, seed, chosen), targets
            )

    def _fit_one(
        self,
        task: WindowTask,
        features: NDArray[np.float32],
        targets: Targets,
        seed: int,
        rows: NDArray[np.int64],
    ) -> Any:
        from sklearn.utils.class_weight import compute_sample_weight

        if self.max_windows and self.max_windows < len(rows):
            groups = targets[rows] if targets.dtype.kind == "i" else task.strata(targets[rows])
            rows = rows[sizing.sample(groups, self.max_windows, self.balanced, seed)]
        estimator = self.component.create(
            seed=seed, num_features=features.shape[1], data_task=task.kind
        )
        targets, weights = targets[rows], {}
        if self.balanced:
            # By sample, not by class: a calibration step would undo class weights inside it.
            if not (argument := _weight_argument(estimator)):
                raise EcgflowError(f"{self.component.name} takes no weights. Remove `balanced`.")
            weights[argument] = compute_sample_weight("balanced", targets)
        if sizing.streams(self.component.name):
            fit_in_parts(
                estimator, features, rows, targets, next(iter(weights.values()), None), seed
            )
        else:
            estimator.fit(features[rows], targets, **weights)
        return estimator

    def file_in(self, folder: Path) -> Path:
        """Before format 3, trees too are in skops files."""
        arrays, skops = (folder / f"{self.label}{ending}" for ending in (ARRAYS, SKOPS))
        as_arrays = getattr(registry.find("head", self.component.name), "_stored_as_arrays", False)
        return arrays if as_arrays and not skops.is_file() else skops

    def save(self, estimator: Any, folder: Path) -> None:
        (folder / f"{self.label}{SKOPS}").unlink(missing_ok=True)
        with atomic(self.file_in(folder)) as scratch:
            # A plain list, so that the file names no class of ours.
            stored = estimator.estimators if isinstance(estimator, PerOutput) else estimator
            write_head(stored, scratch)

    def load(self, folder: Path) -> Any:
        factory = registry.find("head", self.component.name)
        stored = read_head(self.file_in(folder), getattr(factory, "trusted_types", ()))
        return PerOutput(stored) if type(stored) is list else stored


def is_regressor_like(estimator: Any) -> bool:
    from sklearn.base import is_regressor

    if hasattr(estimator, "__sklearn_tags__"):
        return bool(is_regressor(estimator))
    return hasattr(estimator, "predict") and not hasattr(estimator, "predict_proba")


def _checked_grid(name: str, grid: object) -> dict[str, list[Any]] | None:
    if grid is None:
        return None
    if not (
        isinstance(grid, dict) and grid and all(isinstance(v, list) and v for v in grid.values())
    ):
        raise EcgflowError(f"Write search as {{OPTION: [VALUE, ...]}}, not {grid!r}.")
    return {
        key: [Component.resolve("head", name, {key: value}).options[key] for value in values]
        for key, values in grid.items()
    }


def _weight_argument(estimator: Any) -> str | None:
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(estimator, Pipeline):
        step, last = estimator.steps[-1]
        inner = _weight_argument(last)
        return inner and f"{step}__{inner}"
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def taps_of(heads: Sequence[Head]) -> list[str]:
    return list(dict.fromkeys(head.tap for head in heads))


def resolve_heads(
    entries: Sequence[str | Mapping[str, Any]], default_tap: str, task: Task | None
) -> list[Head]:
    """Without a task, they are checked as for a classification."""
    kind: type[Task] = type(task) if task else Classification
    heads = [Head.from_entry(entry, default_tap, kind.kind) for entry in entries]
    labels = [kind.network_head, *(head.label.casefold() for head in heads)]
    for head in heads:
        if labels.count(head.label.casefold()) > 1:
            raise EcgflowError(f"Two heads are called {head.label!r}. Give one its own `label`.")
    return heads
