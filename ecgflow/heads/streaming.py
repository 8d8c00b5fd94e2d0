"""Fitting and applying a head a part of its features at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.tasks.base import Targets
from ecgflow.tasks.per_window import Outputs, WindowTask

_VALUES_AT_ONCE, _ROWS_AT_ONCE = 1 << 21, 1 << 13


def fit_in_parts(
    pipeline: Any,
    features: NDArray[np.float32],
    rows: NDArray[np.int64],
    targets: Targets,
    weights: NDArray[np.float64] | None,
    seed: int,
) -> None:
    """A scaler, then `max_iter` passes of a model. `targets` and `weights` go with `rows`."""
    from sklearn.base import is_classifier

    scaler, model = pipeline
    for part in _parts(len(rows), features):
        scaler.partial_fit(features[rows[part]])
    # A regressor's intercept would need more steps to reach the mean than a small cohort has.
    classes, mean = ([np.unique(targets)], 0) if is_classifier(model) else ([], targets.mean())
    rng = np.random.default_rng(seed)
    for _ in range(model.max_iter):
        order = rng.permutation(len(rows))
        for part in _parts(len(rows), features):
            at = np.sort(order[part])  # Kinder to the disk. The model shuffles each part.
            scaled = scaler.transform(features[rows[at]])
            own = None if weights is None else weights[at]
            model.partial_fit(scaled, targets[at] - mean, *classes, sample_weight=own)
    model.intercept_ = model.intercept_ + model.intercept_.dtype.type(mean)
    # Only fitting needs it, and a stored head would name a type that moves between releases.
    vars(model).pop("_loss_function_", None)


def outputs_of(
    task: WindowTask,
    estimator: Any,
    features: NDArray[np.float32],
    rows: NDArray[np.int64] | None = None,
) -> Outputs:
    rows = np.arange(len(features)) if rows is None else rows
    parts = _parts(len(rows), features)
    return np.concatenate([task.outputs_of(estimator, features[rows[part]]) for part in parts])


def _parts(count: int, features: NDArray[np.float32]) -> Iterator[slice]:
    size = min(_ROWS_AT_ONCE, max(1, _VALUES_AT_ONCE // features.shape[1]))
    return (slice(first, first + size) for first in range(0, count, size))
