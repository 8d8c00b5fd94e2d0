"""Intervals from resampling subjects. Windows of one person are not independent evidence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

METRICS = ("accuracy", "balanced_accuracy", "macro_f1")
_RESAMPLES = 2000
QUANTILES = (0.025, 0.975)


def confusions_by_subject(
    targets: NDArray[np.int64], predicted: NDArray[np.int64], subjects: Sequence[str], classes: int
) -> NDArray[np.int64]:
    """[subject in sorted order, true class, predicted class]."""
    names, rows = np.unique(np.asarray(subjects, str), return_inverse=True)
    counts = np.zeros((len(names), classes, classes), np.int64)
    np.add.at(counts, (rows, targets, predicted), 1)
    return counts


def intervals(confusions: NDArray[np.int64]) -> dict[str, list[float] | None]:
    """The 95% percentile interval of each metric. One subject gives none."""
    if len(confusions) < 2:
        return dict.fromkeys(METRICS)
    return {
        metric: np.quantile(values, QUANTILES).tolist()
        for metric, values in _scores(resampled(confusions)).items()
    }


def paired_difference(a: NDArray[np.int64], b: NDArray[np.int64], metric: str) -> dict[str, Any]:
    """A minus B on the same subjects, with its 95% interval and its two-sided p."""
    first, second = (float(_scores(side.sum(0))[metric]) for side in (a, b))
    differences = _scores(resampled(a))[metric] - _scores(resampled(b))[metric]
    differences = differences.round(12)
    crossing = min((differences <= 0).sum(), (differences >= 0).sum())
    return {
        "subjects": len(a),
        "a": first,
        "b": second,
        "difference": first - second,
        "interval": np.quantile(differences, QUANTILES).tolist(),
        "p": min(1.0, 2 * int(crossing + 1) / (_RESAMPLES + 1)),
    }


def resampled(by_subject: NDArray[Any]) -> NDArray[np.float64]:
    """The sum over each resample of the subjects.

    A fixed seed gives equally many subjects the same draws, which pairs two models.
    """
    count, rng = len(by_subject), np.random.default_rng(0)
    flat = by_subject.reshape(count, -1).astype(float)
    totals = [
        np.bincount(rng.integers(count, size=count), minlength=count) @ flat
        for _ in range(_RESAMPLES)
    ]
    return np.reshape(totals, (_RESAMPLES, *by_subject.shape[1:]))


def _scores(confusion: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
    """As for the point estimates, a class without examples is left out of the macro means."""
    hits = np.diagonal(confusion, axis1=-2, axis2=-1)
    support, called = confusion.sum(-1), confusion.sum(-2)
    present = (support > 0).sum(-1)
    return {
        "accuracy": hits.sum(-1) / support.sum(-1),
        "balanced_accuracy": (hits / np.maximum(support, 1)).sum(-1) / present,
        "macro_f1": (2 * hits / np.maximum(support + called, 1)).sum(-1) / present,
    }
