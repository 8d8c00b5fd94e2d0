"""Choosing a head's options by cross-validation over the training subjects."""

import itertools
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.heads.head import Head
from ecgflow.heads.streaming import outputs_of
from ecgflow.tasks.base import Targets
from ecgflow.tasks.per_window import WindowTask

_FOLDS = 5
Fold = tuple[NDArray[np.int64], NDArray[np.int64]]


def candidates(head: Head) -> list[dict[str, Any]]:
    grid = head.search or {}
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def subject_folds(task: WindowTask, targets: Targets, subjects: NDArray[Any]) -> list[Fold]:
    """Up to five folds. No subject is on both sides of one, and each fits on every class."""
    from sklearn.model_selection import StratifiedGroupKFold

    groups, strata = task.outcomes(targets), task.strata(targets)
    fewest = min(len(set(subjects[group])) for group in groups.T)
    folds = []
    if fewest > 1:
        splitter = StratifiedGroupKFold(min(_FOLDS, fewest))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The least populated class")
            folds = [fold for fold in splitter.split(strata, strata, subjects) if len(fold[1])]
    if not folds or not all(groups[fitted].any(0).all() for fitted, _ in folds):
        raise EcgflowError(
            "A search keeps subjects apart, and a class has too few training subjects "
            f"({fewest}) to be left in every fold. Add subjects, or remove `search`."
        )
    return folds


def search(
    head: Head,
    task: WindowTask,
    features: NDArray[np.float32],
    targets: Targets,
    subjects: NDArray[Any],
    seed: int,
) -> dict[str, Any]:
    """Each candidate's score over the pooled folds, and the first of the `best`."""
    folds = subject_folds(task, targets, subjects)
    tried: list[dict[str, Any]] = []
    for options in candidates(head):
        predicted = np.empty_like(targets)
        for fitted, held_out in folds:
            estimator = head.with_options(options).fit(task, features, targets, seed, fitted)
            predicted[held_out] = task.decide(outputs_of(task, estimator, features, held_out))
        tried.append({"options": options, task.head_metric: task.head_score(targets, predicted)})
    best = max(tried, key=lambda candidate: candidate[task.head_metric])
    return {"folds": len(folds), "best": best["options"], "tried": tried}
