"""Trying a head on random features, so that a mistake costs no training time."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from ecgflow.errors import EcgflowError
from ecgflow.heads.head import Head
from ecgflow.heads.scoring import resplit
from ecgflow.heads.search import candidates, subject_folds
from ecgflow.tasks.base import Targets, Task
from ecgflow.tasks.per_window import WindowTask

_WINDOWS_PER_OUTCOME = 50


def check_protocol(head: Head, task: Task, split: str, subjects_known: bool) -> None:
    task.for_windows(f"The head {head.label!r}")
    if (is_regressor := head.gives_numbers(task)) != (task.target_form == "numbers"):
        gives, other = ("numbers", "logistic") if is_regressor else ("classes", "ridge")
        raise EcgflowError(
            f"The head {head.label!r} gives {gives}, and this is {task.kind}. Use another, as in "
            f"--heads '[{other}]'."
        )
    if head.balanced:
        task.for_classes(f"balanced (head {head.label!r})")
    if head.resplit:
        task.require_one_class(
            f"resplit (head {head.label!r}) needs one class a window. Remove it."
        )
    if head.search and not subjects_known:
        raise EcgflowError(
            f"search (head {head.label!r}) keeps subjects apart, and the dataset names none."
        )
    if head.resplit and split != "window":
        raise EcgflowError(
            f"resplit (head {head.label!r}) mixes the windows of all subjects. Set data.split "
            "to window, or remove resplit."
        )


def try_head(
    head: Head, task: WindowTask, windows: pd.DataFrame, width: int, is_stored: bool
) -> None:
    """`windows` has the subject, label and split of all windows. `width` is that of the tap."""
    train = windows[windows["split"] == "train"]
    targets = fewest = task.targets(train["label"])
    head.check_size(len(targets), width)
    if head.search:
        folds = subject_folds(task, targets, train["subject"].to_numpy(object))
        fewest = min(
            (targets[rows] for rows, _ in folds), key=lambda t: task.outcomes(t).sum(0).min()
        )
    try:
        for options in candidates(head):
            _fit_a_few(head.with_options(options), task, fewest, width, is_stored)
        if head.resplit:
            pool = task.targets(windows["label"])
            _fit_a_few(head, task, pool[resplit(pool, head, seed=0)[0]], width, is_stored)
    except (ValueError, TypeError, AttributeError) as error:
        counts = ", ".join(map("{} {}".format, task.members(train["label"]).sum(0), task.classes))
        raise EcgflowError(
            f"The head {head.label!r} fails a trial on random features (the training windows "
            f"are {counts}): {error}"
        ) from error


def _fit_a_few(head: Head, task: WindowTask, targets: Targets, width: int, is_stored: bool) -> None:
    outcomes = task.outcomes(targets)
    few = targets[(outcomes & (outcomes.cumsum(0, np.int32) <= _WINDOWS_PER_OUTCOME)).any(1)]
    features = np.random.default_rng(0).random((len(few), width), dtype=np.float32)
    estimator = head.fit(task, features, few, seed=0)
    if is_stored:
        with tempfile.TemporaryDirectory() as folder:
            head.save(estimator, Path(folder))
            estimator = head.load(Path(folder))
    task.outputs_of(estimator, features)
