"""Scores where a window may have any number of classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ecgflow.metrics import bootstrap
from ecgflow.metrics.scores import against_rest


def outcomes_by_subject(
    targets: NDArray[np.int64], predicted: NDArray[np.int64], subjects: Sequence[str]
) -> NDArray[np.int64]:
    """[subject in sorted order, class, has it, was called it].

    An added last class, which every window has, was called where all the others are right.
    """
    names, rows = np.unique(np.asarray(subjects, str), return_inverse=True)
    predicted = np.column_stack([predicted, (predicted == targets).all(1)])
    targets = np.column_stack([targets, np.ones(len(rows), np.int64)])
    counts = np.zeros((len(names), targets.shape[1], 2, 2), np.int64)
    np.add.at(counts, (rows[:, None], np.arange(targets.shape[1]), targets, predicted), 1)
    return counts


def scores_of_outcomes(confusion: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
    (tn, fp), (fn, tp) = np.moveaxis(confusion[..., :-1, :, :], (-2, -1), (0, 1))
    ill, well = tp + fn, tn + fp
    balanced = (tp / np.maximum(ill, 1) + tn / np.maximum(well, 1)) / (1 + (well > 0))
    present = np.maximum((ill > 0).sum(-1), 1)
    return {
        "accuracy": confusion[..., -1, 1, 1] / confusion[..., -1, 1, :].sum(-1),
        "balanced_accuracy": (balanced * (ill > 0)).sum(-1) / present,
        "macro_f1": (2 * tp / np.maximum(ill + tp + fp, 1)).sum(-1) / present,
    }


def score_each_class(
    probabilities: NDArray[np.floating],
    predicted: NDArray[np.int64],
    targets: NDArray[np.int64],
    subjects: Sequence[str],
    classes: Sequence[str],
) -> dict[str, Any]:
    """The keys of `score_with_intervals`."""
    counts = outcomes_by_subject(targets, predicted, subjects)
    overall = scores_of_outcomes(counts.sum(0))
    scores = against_rest(probabilities, torch.tensor(predicted > 0), targets > 0, classes)
    ends = [bootstrap.f1_intervals(counts[:, number])[1] for number in range(len(classes))]
    for name, people, own in zip(classes, counts[:, :-1, 1].any(2).sum(0), ends, strict=True):
        scores["per_class"][name] |= {"subjects": int(people), "f1_interval": own}
    return {
        "count": len(targets),
        "accuracy": float(overall["accuracy"]),
        "balanced_accuracy": float(overall["balanced_accuracy"]),
        "mcc": scores["macro_mcc"],
        **scores,
        "confusion": counts.sum(0)[:-1].tolist(),
        "intervals": bootstrap.intervals(counts, scores_of_outcomes)
        | {"macro_roc_auc": _roc_interval(probabilities, targets, subjects)},
    }


def _roc_interval(
    probabilities: NDArray[np.floating], targets: NDArray[np.int64], subjects: Sequence[str]
) -> list[float] | None:
    """The area is the share of rightly ordered pairs. Ranks are found once, for all resamples."""
    names, subject_of = np.unique(np.asarray(subjects, str), return_inverse=True)
    ranks = [np.unique(column, return_inverse=True)[1] for column in probabilities.T]
    means = []
    for draws in bootstrap.draws(len(names)) if len(names) > 1 else ():
        weights, areas = draws[subject_of], []
        for rank, has in zip(ranks, targets.T, strict=True):
            ill, well = np.bincount(rank, weights * has), np.bincount(rank, weights * (1 - has))
            if pairs := ill.sum() * well.sum():
                areas.append(ill @ (well.cumsum() - well / 2) / pairs)
        if areas:
            means.append(np.mean(areas))
    return np.quantile(means, bootstrap.QUANTILES).tolist() if means else None
