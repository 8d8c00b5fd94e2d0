"""Intervals from resampling subjects. Windows of one person are not independent evidence."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

METRICS = ("accuracy", "balanced_accuracy", "macro_f1")
_RESAMPLES = 2000
QUANTILES = (0.025, 0.975)


def confusions_by_subject(
    targets: NDArray[np.int64], predicted: NDArray[np.int64], subjects: Sequence[str], classes: int
) -> NDArray[np.int64]:
    """[subject in sorted order, true class, predicted class].

    With several labels it is [subject, class, has it, was called it]. An added last class, which
    every window has, was called where all the others are right.
    """
    names, rows = np.unique(np.asarray(subjects, str), return_inverse=True)
    if targets.ndim == 1:
        counts = np.zeros((len(names), classes, classes), np.int64)
        np.add.at(counts, (rows, targets, predicted), 1)
        return counts
    predicted = np.column_stack([predicted, (predicted == targets).all(1)])
    targets = np.column_stack([targets, np.ones(len(rows), np.int64)])
    by_class = np.zeros((len(names), classes + 1, 2, 2), np.int64)
    np.add.at(by_class, (rows[:, None], np.arange(classes + 1), targets, predicted), 1)
    return by_class


def balanced_accuracy(targets: NDArray[np.int64], predicted: NDArray[np.int64]) -> float:
    classes = targets.shape[1] if targets.ndim > 1 else 1 + max(targets.max(), predicted.max())
    counts = confusions_by_subject(targets, predicted, [""] * len(targets), classes)
    return float(scores_of(counts[0])["balanced_accuracy"])


def intervals(confusions: NDArray[np.int64]) -> dict[str, list[float] | None]:
    """The 95% percentile interval of each metric. One subject gives none."""
    if len(confusions) < 2:
        return dict.fromkeys(METRICS)
    return {
        metric: np.quantile(values, QUANTILES).tolist()
        for metric, values in resampled_scores(confusions).items()
    }


def f1_intervals(confusions: NDArray[np.int64]) -> list[list[float] | None]:
    """Of each class, over the resamples that hold it."""
    totals = resampled(confusions)
    support, called = totals.sum(2).T, totals.sum(1).T
    scores = 2 * np.diagonal(totals, axis1=1, axis2=2).T / np.maximum(support + called, 1)
    return [
        np.quantile(own[has > 0], QUANTILES).tolist() if len(confusions) > 1 and has.any() else None
        for own, has in zip(scores, support, strict=True)
    ]


def paired_difference(a: NDArray[np.int64], b: NDArray[np.int64], metric: str) -> dict[str, Any]:
    """A minus B on the same subjects, with its 95% interval and its two-sided p."""
    first, second = (float(scores_of(side.sum(0))[metric]) for side in (a, b))
    differences = resampled_scores(a)[metric] - resampled_scores(b)[metric]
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
    """Of one subject's confusion, or of a sum of them."""
    return (_one_label if confusion.ndim == 2 else _several_labels)(confusion)


def resampled_scores(by_subject: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
    return (_one_label if by_subject.ndim == 3 else _several_labels)(resampled(by_subject))


def _several_labels(confusion: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
    (tn, fp), (fn, tp) = np.moveaxis(confusion[..., :-1, :, :], (-2, -1), (0, 1))
    ill, well = tp + fn, tn + fp
    balanced = (tp / np.maximum(ill, 1) + tn / np.maximum(well, 1)) / (1 + (well > 0))
    present = np.maximum((ill > 0).sum(-1), 1)
    return {
        "accuracy": confusion[..., -1, 1, 1] / confusion[..., -1, 1, :].sum(-1),
        "balanced_accuracy": (balanced * (ill > 0)).sum(-1) / present,
        "macro_f1": (2 * tp / np.maximum(ill + tp + fp, 1)).sum(-1) / present,
    }


def _one_label(confusion: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
    """As for the point estimates, a class without examples is left out of the macro means."""
    hits = np.diagonal(confusion, axis1=-2, axis2=-1)
    support, called = confusion.sum(-1), confusion.sum(-2)
    present = (support > 0).sum(-1)
    return {
        "accuracy": hits.sum(-1) / support.sum(-1),
        "balanced_accuracy": (hits / np.maximum(support, 1)).sum(-1) / present,
        "macro_f1": (2 * hits / np.maximum(support + called, 1)).sum(-1) / present,
    }
