"""A test's predictions and metrics, in the form that a run folder keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.model_selection import train_test_split

from ecgflow.data.splits import SPLITS, shared_subjects
from ecgflow.errors import EcgflowError
from ecgflow.heads.features import Features, open_features
from ecgflow.heads.fitting import read_search
from ecgflow.heads.head import SOFTMAX, FittedHead, Head
from ecgflow.heads.streaming import probabilities_of
from ecgflow.metrics.bootstrap import balanced_accuracy
from ecgflow.metrics.multilabel import score_multilabel
from ecgflow.metrics.scores import pooled, score_with_intervals
from ecgflow.runs.folder import FORMAT, SPLIT_COLUMNS, Description, RunFolder
from ecgflow.tasks.base import Task, decided
from ecgflow.utils.files import write_json
from ecgflow.utils.tables import write_tables


@dataclass
class Results:
    description: Description
    tally: pd.DataFrame
    extra: dict[str, Any] = field(default_factory=dict)  # More keys for metrics.json.
    _scores: dict[str, dict[str, Any]] = field(default_factory=dict)
    _predictions: list[pd.DataFrame] = field(default_factory=list)
    _resplit_predictions: list[pd.DataFrame] = field(default_factory=list)

    def add(self, head: str, windows: pd.DataFrame, probabilities: NDArray[np.float64]) -> None:
        """`windows` has the first four columns of split.csv."""
        table, self._scores[head] = self._scored(head, windows, probabilities)
        if temperature := self.description.temperatures.get(head):
            self._scores[head]["temperature"] = temperature
        self._predictions.append(table)

    def add_details(
        self,
        run: RunFolder,
        fitted: Mapping[str, FittedHead],
        network_validation: dict[str, Any] | None,
    ) -> None:
        """What a run's own results hold beside the test scores."""
        if network_validation:
            self._scores[SOFTMAX]["validation"] = network_validation
        for head in self.description.resolved_heads():
            if (run.features / "val.npz").is_file():
                self._scores[head.label]["validation"] = _validation(head, fitted[head.label], run)
            if head.search:
                self._scores[head.label]["search"] = found = read_search(head, run.heads)
                head = head.with_options(found["best"])
            if head.resplit:
                try:
                    self._add_resplit(head, run)
                except ValueError as error:
                    raise EcgflowError(f"The resplit of {head.label!r} fails: {error}") from error

    def _add_resplit(self, head: Head, run: RunFolder) -> None:
        """Score a copy of the head that is fitted on a share of all windows, on the rest.

        The copy sees test windows, so it is thrown away and its score stands apart.
        """
        files = [run.features / f"{split}.npz" for split in SPLITS]
        parts = (open_features(file, head.tap) for file in files if file.exists())
        pool = Features(*map(np.concatenate, zip(*parts, strict=True)))
        fitted, tested = resplit(pool.targets, head, self.description.seed)
        estimator = head.fit(pool.values, pool.targets, self.description.seed, fitted)
        windows = rows_of(run.read_split(), pool.windows[tested])
        chances = probabilities_of(estimator, pool.values, tested)
        table, scores = self._scored(head.label, windows, chances)
        self._scores[head.label]["resplit"] = {
            "fitted_share": head.resplit,
            "share_seen_by_network": float((windows["split"] == "train").mean()),
            **scores,
        }
        self._resplit_predictions.append(table)

    @property
    def metrics(self) -> dict[str, Any]:
        counts = self.tally.groupby("split").agg(
            subjects=("subject", "nunique"),
            records=("record", "nunique"),
            windows=("windows", "sum"),
        )
        return {
            "format": FORMAT,
            "split": self.description.split,
            "simulated": self.description.simulated,
            "subjects_known": self.description.subjects_known,
            "dataset": self.description.dataset,
            "classes": self.description.classes,
            "multilabel": self.description.multilabel,
            "window_s": self.description.window_s,
            "counts": {
                split: {unit: int(count) for unit, count in counts.loc[split].items()}
                for split in SPLITS
                if split in counts.index
            },
            "shared_subjects": len(shared_subjects(self.tally)),
            **self.extra,
            "heads": self._scores,
        }

    def write(self, folder: RunFolder) -> None:
        write_tables(folder.predictions, self._predictions)
        if self._resplit_predictions:
            write_tables(folder.resplit_predictions, self._resplit_predictions)
        write_json(folder.metrics, self.metrics)

    def _scored(
        self, head: str, windows: pd.DataFrame, probabilities: NDArray[np.float64]
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        task, known = self.description.task, windows[SPLIT_COLUMNS[:-1]]
        table = known.assign(head=head, **task.decision_columns(probabilities))
        return table, score_predictions(table, task)


def rows_of(split: pd.DataFrame, ids: NDArray[np.str_]) -> pd.DataFrame:
    return split.set_index("window").loc[ids.tolist()].reset_index()


def _validation(head: Head, fitted: FittedHead, run: RunFolder) -> dict[str, Any]:
    val = open_features(run.features / "val.npz", head.tap)
    predicted = decided(probabilities_of(fitted.estimator, val.values), val.targets.ndim > 1)
    return {"monitor": "val_balanced_accuracy", "score": balanced_accuracy(val.targets, predicted)}


def on_unseen_subjects(metrics: dict[str, Any]) -> bool:
    return metrics["subjects_known"] and not metrics["shared_subjects"]


def score_predictions(table: pd.DataFrame, task: Task) -> dict[str, Any]:
    """The scores of one head's rows of predictions.csv."""
    probabilities = table[task.probability_columns].to_numpy(float)
    targets, subjects = task.targets(table["label"]), table["subject"]
    score = score_multilabel if task.multilabel else score_with_intervals
    scores = score(probabilities, targets, subjects, task.classes)
    scores["per_subject"] = score(*pooled(probabilities, targets, subjects), task.classes)
    if table["record"].nunique() == subjects.nunique():
        return scores | {"per_record": scores["per_subject"]}
    of_records = pooled(probabilities, targets, subjects, table["record"])
    return scores | {"per_record": score(*of_records, task.classes)}


def resplit(targets: NDArray[np.int64], head: Head, seed: int) -> list[NDArray[np.int64]]:
    """The positions to fit on and to test on."""
    parts = train_test_split(
        np.arange(len(targets)), train_size=head.resplit, stratify=targets, random_state=seed
    )
    return [np.sort(part) for part in parts]
