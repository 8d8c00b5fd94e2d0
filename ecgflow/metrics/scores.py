"""Classification scores through torchmetrics, as plain numbers."""

from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor
from torchmetrics.functional import classification as tm

from ecgflow.metrics.bootstrap import confusions_by_subject, f1_intervals, intervals, scores_of


def _mcc(predicted: Tensor, truth: Tensor, classes: int = 2) -> Tensor:
    # torchmetrics can give a constant guess an MCC near 1. It has no correlation, so it gets 0.
    if len(predicted.unique()) == 1 or len(truth.unique()) == 1:
        return torch.zeros(())
    return tm.multiclass_matthews_corrcoef(predicted, truth, classes)


_OF_DECISIONS: dict[str, Callable[..., Tensor]] = {
    "sensitivity": tm.binary_recall,
    "specificity": tm.binary_specificity,
    "fpr": lambda predicted, truth: 1 - tm.binary_specificity(predicted, truth),
    "precision": tm.binary_precision,
    "f1": tm.binary_f1_score,
    "mcc": _mcc,
}
_OF_RANKINGS: dict[str, Callable[..., Tensor]] = {
    "roc_auc": tm.binary_auroc,
    "pr_auc": tm.binary_average_precision,
}


def score(
    probabilities: NDArray[np.floating], targets: NDArray[np.int64], classes: Sequence[str]
) -> dict[str, Any]:
    """Scores from 0 to 1 (MCC from -1). Confusion has a row for each true class.

    A class without examples has None for its scores, and is left out of the macro means.
    """
    truth, predicted = torch.tensor(targets), torch.tensor(probabilities.argmax(1))
    numbers = np.arange(len(classes))
    called = predicted[:, None] == torch.tensor(numbers)
    scores = against_rest(probabilities, called, targets[:, None] == numbers, classes)
    confusion = tm.multiclass_confusion_matrix(predicted, truth, len(classes))
    return {
        "count": len(truth),
        "accuracy": int(confusion.trace()) / len(truth),
        "balanced_accuracy": scores["macro_sensitivity"],
        "mcc": float(_mcc(predicted, truth, len(classes))),
        **scores,
        "confusion": confusion.tolist(),
    }


def against_rest(
    probabilities: NDArray[np.floating],
    called: Tensor,
    members: NDArray[np.bool_],
    classes: Sequence[str],
) -> dict[str, Any]:
    """`per_class` and its means, from arrays [window, class]."""
    # torchmetrics takes a value that rounding put above 1 as a sign of logits.
    chances = torch.tensor(probabilities, dtype=torch.float64).clamp(0, 1)
    columns = zip(classes, chances.T, called.T, torch.tensor(members).T, strict=True)
    per_class = {name: _one_against_rest(*of_class) for name, *of_class in columns}
    macro = {}
    for metric in (*_OF_DECISIONS, *_OF_RANKINGS):
        defined = [scores[metric] for scores in per_class.values() if scores[metric] is not None]
        macro[f"macro_{metric}"] = fmean(defined) if defined else None
    # Every pair of a window and a class is one decision.
    micro = _one_against_rest(chances.flatten(), called.flatten(), torch.tensor(members).flatten())
    return {**macro, "micro_roc_auc": micro["roc_auc"], "per_class": per_class}


def pooled(
    probabilities: NDArray[np.float64],
    targets: NDArray[np.int64],
    subjects: Sequence[str],
    *within: Sequence[str],
) -> tuple[NDArray[np.float64], NDArray[np.int64], Sequence[str]]:
    """The same three, with mean probabilities for each subject, or each group `within` one.

    One with windows of several classes counts once for each.
    """
    distinct, target_of = np.unique(targets, axis=0, return_inverse=True)
    keys = [np.asarray(subjects), target_of, *map(np.asarray, within)]
    means = pd.DataFrame(probabilities).groupby(keys).mean()
    people, numbers = (means.index.get_level_values(level).to_numpy() for level in (0, 1))
    return means.to_numpy(), distinct[numbers], people


def score_with_intervals(
    probabilities: NDArray[np.floating],
    targets: NDArray[np.int64],
    subjects: Sequence[str],
    classes: Sequence[str],
) -> dict[str, Any]:
    confusions = confusions_by_subject(targets, probabilities.argmax(1), subjects, len(classes))
    scores = score(probabilities, targets, classes)
    of_classes = zip(classes, confusions.any(2).sum(0), f1_intervals(confusions), strict=True)
    for name, people, ends in of_classes:
        scores["per_class"][name] |= {"subjects": int(people), "f1_interval": ends}
    return scores | {"intervals": intervals(confusions, scores_of)}


def _one_against_rest(chances: Tensor, predicted: Tensor, truth: Tensor) -> dict[str, Any]:
    support = int(truth.sum())
    scores: dict[str, Any] = {"support": support, **dict.fromkeys([*_OF_DECISIONS, *_OF_RANKINGS])}
    if support:
        for name, metric in _OF_DECISIONS.items():
            scores[name] = float(metric(predicted.long(), truth.long()))
    if support == len(truth):  # No negatives to reject or to rank.
        scores["specificity"] = scores["fpr"] = scores["mcc"] = None
    elif support:
        for name, area in _OF_RANKINGS.items():
            scores[name] = float(area(chances, truth.long()))
    return scores
