"""Fitting heads, and their temperatures, on exported features."""

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.heads.features import Features, open_features
from ecgflow.heads.head import FittedHead, Head
from ecgflow.heads.search import search
from ecgflow.heads.streaming import outputs_of
from ecgflow.tasks.base import Task
from ecgflow.tasks.per_window import WindowTask
from ecgflow.utils.files import write_json

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Workbench:
    """What heads are fitted with.

    Attributes:
        features: The folder with a feature file for each split.
        folder: Where the heads and their searches are kept.
        windows_of: From window ids to their rows of split.csv.
    """

    task: WindowTask
    features: Path
    folder: Path
    windows_of: Callable[[NDArray[np.str_]], pd.DataFrame]
    seed: int

    def open(self, split: str, head: Head) -> Features:
        return open_features(self.features / f"{split}.npz", head.tap)

    def has(self, split: str) -> bool:
        return (self.features / f"{split}.npz").is_file()

    def read_search(self, head: Head) -> dict[str, Any]:
        return json.loads(self._search_file(head).read_bytes())

    def fit_and_store(self, heads: Sequence[Head], keep_existing: bool = False) -> dict[str, Any]:
        """The estimators are read back, so that what is scored is what the user gets."""
        for head in heads:
            if not (keep_existing and head.file_in(self.folder).is_file()):
                head.save(self.fit(head), self.folder)
        return {head.label: head.load(self.folder) for head in heads}

    def fit(self, head: Head) -> Any:
        train = self.open("train", head)
        count = len(train.targets)
        _log.info(
            "Fitting the head %s on %s, with %d of %d windows",
            *(head.label, head.tap, min(head.max_windows or count, count), count),
        )
        try:
            if head.search:
                subjects = self.windows_of(train.windows)["subject"].to_numpy(object)
                found = search(head, self.task, train.values, train.targets, subjects, self.seed)
                write_json(self._search_file(head), found)
                head = head.with_options(found["best"])
            estimator = head.fit(self.task, train.values, train.targets, self.seed)
            self.task.outputs_of(estimator, train.values[[0]])  # k-NN checks its options now.
        except ValueError as error:
            raise EcgflowError(f"Cannot fit the head {head.label!r}: {error}") from error
        return estimator

    def finished(self, head: Head, estimator: Any, calibrate: bool) -> FittedHead:
        if not calibrate:
            return FittedHead(self.task, head.tap, estimator)
        val = self.open("val", head)
        chances = outputs_of(self.task, estimator, val.values)
        found = temperature_of(head.label, self.task, chances, val.targets)
        return FittedHead(self.task, head.tap, estimator, found)

    def _search_file(self, head: Head) -> Path:
        return self.folder / f"{head.label}.search.json"


def temperature_of(
    label: str, task: Task, probabilities: NDArray[np.float64], targets: NDArray[np.int64]
) -> float:
    temperature = task.for_classes("calibrate").fit_temperature(probabilities, targets)
    _log.info("The validation windows give %s a temperature of %.2f", label, temperature)
    return temperature


def rows_of(split: pd.DataFrame, ids: NDArray[np.str_]) -> pd.DataFrame:
    return split.set_index("window").loc[ids.tolist()].reset_index()
