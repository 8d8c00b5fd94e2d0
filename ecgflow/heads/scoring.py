"""The predictions and scores of all heads on one test."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.model_selection import train_test_split

from ecgflow.errors import EcgflowError
from ecgflow.heads.features import Features
from ecgflow.heads.fitting import Workbench
from ecgflow.heads.head import Head
from ecgflow.heads.streaming import outputs_of
from ecgflow.tasks.base import Task


class HeadScores:
    """Collects the rows of predictions.csv, and the key `heads` of metrics.json."""

    def __init__(self) -> None:
        self.predictions: dict[str, pd.DataFrame] = {}
        self.resplit_predictions: list[pd.DataFrame] = []
        self.details: dict[str, dict[str, Any]] = defaultdict(dict)
        self._tests: dict[str, dict[str, Any]] = {}

    @property
    def by_head(self) -> dict[str, dict[str, Any]]:
        return {label: scores | self.details[label] for label, scores in self._tests.items()}

    def add_test(self, label: str, task: Task, table: pd.DataFrame, temperature: float = 1) -> None:
        """`table` has the head's rows of predictions.csv."""
        self.predictions[label] = table
        calibrated = {} if temperature == 1 else {"temperature": temperature}
        self._tests[label] = task.score_table(table) | calibrated

    def add_details(self, head: Head, estimator: Any, bench: Workbench) -> None:
        """What a head's own features add: its validation, its search and its resplit."""
        details, task = self.details[head.label], bench.task
        if bench.has("val"):
            val = bench.open("val", head)
            decided = task.decide(outputs_of(task, estimator, val.values))
            score = task.head_score(val.targets, decided)
            details["validation"] = {"monitor": f"val_{task.head_metric}", "score": score}
        if head.search:
            details["search"] = bench.read_search(head)
            head = head.with_options(details["search"]["best"])
        if head.resplit:
            try:
                details["resplit"] = self._resplit(head, bench)
            except ValueError as error:
                raise EcgflowError(f"The resplit of {head.label!r} fails: {error}") from error

    def _resplit(self, head: Head, bench: Workbench) -> dict[str, Any]:
        """Score a copy of the head that is fitted on a share of all windows, on the rest.

        The copy sees test windows, so it is thrown away and its score stands apart.
        """
        parts = (bench.open(split, head) for split in ("train", "val", "test") if bench.has(split))
        pool = Features(*map(np.concatenate, zip(*parts, strict=True)))
        fitted, tested = resplit(pool.targets, head, bench.seed)
        estimator = head.fit(bench.task, pool.values, pool.targets, bench.seed, fitted)
        windows = bench.windows_of(pool.windows[tested])
        chances = outputs_of(bench.task, estimator, pool.values, tested)
        self.resplit_predictions.append(table := bench.task.test_rows(windows, head.label, chances))
        return {
            "fitted_share": head.resplit,
            "share_seen_by_network": float((windows["split"] == "train").mean()),
            **bench.task.score_table(table),
        }


def resplit(targets: NDArray[np.int64], head: Head, seed: int) -> list[NDArray[np.int64]]:
    """The positions to fit on and to test on."""
    parts = train_test_split(
        np.arange(len(targets)), train_size=head.resplit, stratify=targets, random_state=seed
    )
    return [np.sort(part) for part in parts]
