"""Scores of estimated numbers. With several targets, a score is the mean of theirs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.metrics import bootstrap

METRICS = ("mae", "rmse", "r2")
_NORMAL_95 = 1.96


def sums_by_subject(
    truth: NDArray[np.float64], predicted: NDArray[np.float64], subjects: Sequence[str]
) -> NDArray[np.float64]:
    """[subject in sorted order, target, sum], from arrays [window, target]."""
    names, rows = np.unique(np.asarray(subjects, str), return_inverse=True)
    error, centred = predicted - truth, truth - truth.mean(0)
    terms = np.stack([np.ones_like(error), np.abs(error), error**2, centred, centred**2], 2)
    sums = np.zeros((len(names), *terms.shape[1:]))
    np.add.at(sums, rows, terms)
    return sums


def scores_of(sums: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
    """R² is NaN where the truth does not vary."""
    count, absolute, squared, total, squares = np.moveaxis(sums, -1, 0)
    variation = squares - total**2 / count
    unexplained = squared / np.where(variation > 1e-9 * squares, variation, np.nan)
    of_targets = (absolute / count, np.sqrt(squared / count), 1 - unexplained)
    return {name: values.mean(-1) for name, values in zip(METRICS, of_targets, strict=True)}


def score(
    truth: NDArray[np.float64],
    predicted: NDArray[np.float64],
    subjects: Sequence[str],
    targets: Sequence[str],
) -> dict[str, Any]:
    """`bias` and `limits` of agreement are those of Bland and Altman (1986)."""
    sums, per_target = sums_by_subject(truth, predicted, subjects), {}
    for number, (name, error) in enumerate(zip(targets, (predicted - truth).T, strict=True)):
        bias, reach = float(error.mean()), _NORMAL_95 * float(error.std(ddof=len(error) > 1))
        per_target[name] = bootstrap.with_intervals(sums[:, [number]], scores_of) | {
            "bias": bias,
            "limits": [bias - reach, bias + reach],
        }
    overall = bootstrap.with_intervals(sums, scores_of)
    return {"count": len(truth), "subjects": len(sums), **overall, "per_target": per_target}
