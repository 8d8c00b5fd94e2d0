"""Scores where a window may have any number of classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ecgflow.metrics import bootstrap
from ecgflow.metrics.calibration import decision_reliability
from ecgflow.metrics.scores import against_rest
from ecgflow.tasks.base import decided


def score_multilabel(
    probabilities: NDArray[np.floating],
    targets: NDArray[np.int64],
    subjects: Sequence[str],
    classes: Sequence[str],
) -> dict[str, Any]:
    """The keys of `score_with_intervals`."""
    predicted = decided(probabilities, multilabel=True)
    counts = bootstrap.confusions_by_subject(targets, predicted, subjects, len(classes))
    overall = bootstrap.scores_of(counts.sum(0))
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
        "calibration_error": decision_reliability(probabilities, targets).error,
        "intervals": bootstrap.intervals(counts)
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
