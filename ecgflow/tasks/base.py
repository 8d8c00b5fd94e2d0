"""What is asked of a model: one class for each window, or any number of them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# Tables hold a window's classes as one text. A semicolon would split it in some spreadsheets.
SEPARATOR = "|"
NO_CLASS = "(none)"
UNREADABLE = "unreadable"
THRESHOLD = 0.5


def joined(names: Iterable[str]) -> str:
    return SEPARATOR.join(sorted(set(names))) or NO_CLASS


def decided(probabilities: NDArray[np.floating], multilabel: bool) -> NDArray[np.int64]:
    """In the form of targets."""
    return (probabilities > THRESHOLD).astype(np.int64) if multilabel else probabilities.argmax(1)


@dataclass(frozen=True)
class Task:
    classes: Sequence[str]
    multilabel: bool = False

    @classmethod
    def of(cls, metrics: Mapping[str, Any]) -> "Task":
        return cls(metrics["classes"], metrics.get("multilabel", False))

    @property
    def probability_columns(self) -> list[str]:
        return [f"p_{name}" for name in self.classes]

    def names_in(self, label: str) -> list[str]:
        if not self.multilabel:
            return [label]
        return [] if label == NO_CLASS else label.split(SEPARATOR)

    def knows(self, labels: Iterable[str]) -> bool:
        return {name for label in set(labels) for name in self.names_in(label)} <= set(self.classes)

    def members(self, labels: Iterable[str]) -> NDArray[np.bool_]:
        """[window, class]: whether the window has the class."""
        rows, distinct = pd.factorize(pd.Series(labels, dtype=object))
        named = [np.isin(self.classes, self.names_in(label)) for label in distinct]
        return np.array(named, bool).reshape(-1, len(self.classes))[rows]

    def targets(self, labels: Iterable[str]) -> NDArray[np.int64]:
        """Class numbers [window], or with several labels ones and zeros [window, class]."""
        if self.multilabel:
            return self.members(labels).astype(np.int64)
        return pd.Index(self.classes).get_indexer(labels).astype(np.int64)

    def by_class(self, table: pd.DataFrame) -> pd.DataFrame:
        """Each row once for every class that it has, with that class as its `label`."""
        if not self.multilabel:
            return table
        listed = table.assign(label=[self.names_in(label) for label in table["label"]])
        return listed.explode("label").dropna(subset="label")

    def decision_columns(self, probabilities: NDArray[np.float64]) -> dict[str, Any]:
        """`predicted` and `p_<class>`. A row of NaN stands for a window that could not be read."""
        names, chosen = np.array(self.classes, object), decided(probabilities, self.multilabel)
        if self.multilabel:
            sets, chosen = np.unique(chosen, axis=0, return_inverse=True)
            names = np.array([joined(names[row > 0]) for row in sets], object)
        predicted = np.where(np.isnan(probabilities).any(1), UNREADABLE, names[chosen])
        columns = zip(self.probability_columns, probabilities.T, strict=True)
        return {"predicted": predicted, **dict(columns)}
