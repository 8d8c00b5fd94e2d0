"""Fitting and applying a head a part of its features at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.pipeline import Pipeline

_VALUES_AT_ONCE, _ROWS_AT_ONCE = 1 << 21, 1 << 13


def fit_in_parts(
    pipeline: Pipeline,
    features: NDArray[np.float32],
    rows: NDArray[np.int64],
    targets: NDArray[np.int64],
    weights: NDArray[np.float64] | None,
    seed: int,
) -> None:
    """A scaler, then `max_iter` passes of a classifier. `targets` and `weights` go with `rows`."""
    scaler, classifier = pipeline
    for part in _parts(len(rows), features):
        scaler.partial_fit(features[rows[part]])
    rng, classes = np.random.default_rng(seed), np.unique(targets)
    for _ in range(classifier.max_iter):
        order = rng.permutation(len(rows))
        for part in _parts(len(rows), features):
            at = np.sort(order[part])  # Kinder to the disk. The classifier shuffles each part.
            scaled = scaler.transform(features[rows[at]])
            classifier.partial_fit(
                scaled, targets[at], classes, sample_weight=None if weights is None else weights[at]
            )
    # Only fitting needs it, and a stored head would name a type that moves between releases.
    vars(classifier).pop("_loss_function_", None)


def probabilities_of(
    estimator: Any, features: NDArray[np.float32], rows: NDArray[np.int64] | None = None
) -> NDArray[np.float64]:
    rows = np.arange(len(features)) if rows is None else rows
    parts = [estimator.predict_proba(features[rows[part]]) for part in _parts(len(rows), features)]
    return np.concatenate(parts, dtype=float)


def _parts(count: int, features: NDArray[np.float32]) -> Iterator[slice]:
    size = min(_ROWS_AT_ONCE, max(1, _VALUES_AT_ONCE // features.shape[1]))
    return (slice(first, first + size) for first in range(0, count, size))
