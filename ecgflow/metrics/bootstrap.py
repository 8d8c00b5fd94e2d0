"""Intervals from resampling subjects. Windows of one person are not independent evidence."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError

_RESAMPLES = 2000
QUANTILES = (0.025, 0.975)
Scores = Callable[[NDArray[Any]], dict[str, NDArray[np.float64]]]  # Of sums over subjects.


def confusions_by_subject(
    targets: NDArray[np.int64], predicted: NDArray[np.int64], subjects: Sequence[str], classes: int
) -> NDArray[np.int64]:
    """[subject in sorted order, true class, predicted class]."""
    names, rows = np.unique(np.asarray(subjects, str), return_inverse=True)
    counts = np.zeros((len(names), classes, classes), np.int64)
    np.add.at(counts, (rows, targets, predicted), 1)
    return counts


def intervals(by_subject: NDArray[Any], scores: Scores) -> dict[str, list[float] | None]:
    """The 95% percentile interval of each metric, where it is defined. One subject gives none."""
    if len(by_subject) < 2:
        return dict.fromkeys(scores(by_subject.sum(0)))
    return {
        metric: np.nanquantile(values, QUANTILES).tolist() if _is_known(values) else None
        for metric, values in scores(resampled(by_subject)).items()
    }


def _is_known(values: NDArray[np.float64]) -> bool:
    """Where more than a tail of the resamples have no score, an end could be anywhere."""
    return bool(np.isnan(values).mean() < QUANTILES[0])


def with_intervals(by_subject: NDArray[Any], scores: Scores) -> dict[str, Any]:
    """Each metric, or None where it is not defined, and their `intervals`."""
    overall = scores(by_subject.sum(0)).items()
    plain = {metric: float(value) if np.isfinite(value) else None for metric, value in overall}
    return plain | {"intervals": intervals(by_subject, scores)}


def f1_intervals(confusions: NDArray[np.int64]) -> list[list[float] | None]:
    """Of each class, over the resamples that hold it."""
    totals = resampled(confusions)
    support, called = totals.sum(2).T, totals.sum(1).T
    scores = 2 * np.diagonal(totals, axis1=1, axis2=2).T / np.maximum(support + called, 1)
    return [
        np.quantile(own[has > 0], QUANTILES).tolist() if len(confusions) > 1 and has.any() else None
        for own, has in zip(scores, support, strict=True)
    ]


def paired_difference(
    a: NDArray[Any], b: NDArray[Any], metric: str, scores: Scores
) -> dict[str, Any]:
    """A minus B on the same subjects, with its 95% interval and its two-sided p."""
    first, second = (float(scores(side.sum(0))[metric]) for side in (a, b))
    differences = scores(resampled(a))[metric] - scores(resampled(b))[metric]
    if not np.isfinite(first - second):
        raise EcgflowError(f"{metric} is not defined for one of the two. Choose another --metric.")
    differences = differences[np.isfinite(differences)].round(12)
    crossing = min((differences <= 0).sum(), (differences >= 0).sum())
    return {
        "subjects": len(a),
        "a": first,
        "b": second,
        "difference": first - second,
        "interval": np.quantile(differences, QUANTILES).tolist(),
        "p": min(1.0, 2 * int(crossing + 1) / (len(differences) + 1)),
    }


def draws(subjects: int) -> Iterator[NDArray[np.int64]]:
    """How often each subject is in each resample.

    A fixed seed gives equally many subjects the same draws, which pairs two models.
    """
    rng = np.random.default_rng(0)
    for _ in range(_RESAMPLES):
        yield np.bincount(rng.integers(subjects, size=subjects), minlength=subjects)


def resampled(by_subject: NDArray[Any]) -> NDArray[np.float64]:
    """The sum over each resample of the subjects."""
    flat = by_subject.reshape(len(by_subject), -1).astype(float)
    totals = [drawn @ flat for drawn in draws(len(flat))]
    return np.reshape(totals, (_RESAMPLES, *by_subject.shape[1:]))


def scores_of(confusion: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
    """Of confusions [..., true, predicted]. A class without examples is left out of the means."""
    hits = np.diagonal(confusion, axis1=-2, axis2=-1)
    support, called = confusion.sum(-1), confusion.sum(-2)
    present = (support > 0).sum(-1)
    return {
        "accuracy": hits.sum(-1) / support.sum(-1),
        "balanced_accuracy": (hits / np.maximum(support, 1)).sum(-1) / present,
        "macro_f1": (2 * hits / np.maximum(support + called, 1)).sum(-1) / present,
    }
