"""A random forest as plain arrays, which mean the same under every version of scikit-learn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

_WALKS_AT_ONCE = 1 << 18

# Of each node: its left and right child (-1 at a leaf), feature, threshold and value.
Tree = tuple[NDArray[Any], NDArray[Any], NDArray[Any], NDArray[Any], NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Forest:
    """The nodes of all trees in a row. A feature up to the threshold sends a window left."""

    roots: NDArray[np.int64]
    left: NDArray[np.int64]
    right: NDArray[np.int64]
    feature: NDArray[np.int64]
    threshold: NDArray[np.float64]
    value: NDArray[np.float64]  # [node, output]: the classes' shares, or the estimate.
    classes: NDArray[np.int64]  # Empty in a regression.

    def __post_init__(self) -> None:
        nodes, splits = len(self.left), np.flatnonzero(self.left >= 0)
        sizes = {len(each) for each in (self.right, self.feature, self.threshold, self.value)}
        if (
            sizes != {nodes}
            or not len(self.roots)
            or self.value.shape[1] != (len(self.classes) or 1)
        ):
            raise ValueError("its arrays do not fit each other")
        children = np.stack([self.left[splits], self.right[splits]])
        # Children follow their parents, so every walk ends.
        if not ((splits < children) & (children < nodes)).all() or self.roots.max() >= nodes:
            raise ValueError("its nodes are no trees")

    @classmethod
    def of_trees(cls, trees: Sequence[Tree], classes: Any = ()) -> Self:
        left, right, feature, threshold, value = map(np.concatenate, zip(*trees, strict=True))
        sizes = [len(tree[0]) for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        left, right = (np.where(c < 0, -1, c + np.repeat(roots, sizes)) for c in (left, right))
        value = value.reshape(len(value), -1)
        if len(classes):
            value = value / value.sum(1, keepdims=True)
        return cls(roots, left, right, feature, threshold, value, np.asarray(classes, np.int64))

    @classmethod
    def of_estimator(cls, forest: Any) -> Self:
        """From the documented attributes of scikit-learn's."""
        trees = [
            (t.children_left, t.children_right, t.feature, t.threshold, t.value)
            for t in (each.tree_ for each in forest.estimators_)
        ]
        return cls.of_trees(trees, getattr(forest, "classes_", ()))

    @property
    def classes_(self) -> NDArray[np.int64]:
        return self.classes

    def predict_proba(self, features: NDArray[np.floating]) -> NDArray[np.float64]:
        """The mean of the leaves' values."""
        values = np.asarray(features, np.float32)
        if not np.isfinite(values).all():
            raise ValueError("A forest's features must be finite.")
        parts = np.array_split(values, 1 + len(values) * len(self.roots) // _WALKS_AT_ONCE)
        return np.concatenate([self.value[self._leaves(part)].mean(1) for part in parts])

    def predict(self, features: NDArray[np.floating]) -> NDArray[Any]:
        means = self.predict_proba(features)
        return self.classes[means.argmax(1)] if len(self.classes) else means[:, 0]

    def _leaves(self, values: NDArray[np.float32]) -> NDArray[np.int64]:
        """[window, tree]"""
        nodes, trees = np.tile(self.roots, len(values)), len(self.roots)
        walking = np.arange(len(nodes))
        while len(walking := walking[self.left[nodes[walking]] >= 0]):
            at = nodes[walking]
            goes_left = values[walking // trees, self.feature[at]] <= self.threshold[at]
            nodes[walking] = np.where(goes_left, self.left[at], self.right[at])
        return nodes.reshape(len(values), trees)
