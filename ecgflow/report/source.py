"""The files behind a page: those of one run, or of a cross-validation and its folds."""

from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ecgflow.errors import EcgflowError
from ecgflow.report.wording import default_head
from ecgflow.runs.folder import CROSSVAL_INDEX, RunFolder
from ecgflow.tasks.base import Task
from ecgflow.tasks.classification import Classification
from ecgflow.tasks.kinds import task_of
from ecgflow.utils.run_format import read_json

_SHOWN_ERRORS = 6


class Source:
    def __init__(self, path: Path, figures: Path | None = None) -> None:
        self.folder = RunFolder(path)
        self.figures = figures or self.folder.figures
        self.is_crossval = (index := self.folder.path / CROSSVAL_INDEX).is_file()
        self.runs = [self.folder]
        if self.is_crossval:
            if not self.folder.metrics.is_file():
                raise EcgflowError(f"The cross-validation in {path} did not finish. Run it again.")
            self.runs = [RunFolder(part(self.folder.path, n)) for n in read_json(index)["runs"]]
        self.descriptions = [run.read_description() for run in self.runs]
        self.metrics = self.folder.read_metrics()
        self.task = task_of(self.metrics)
        self.classes, self.network = self.task.classes, self.task.network_head
        self.head = default_head(self.metrics)
        self.predictions = self.folder.read_predictions()
        self.by_head = dict(list(self.predictions.groupby("head", sort=False)))

    @property
    def classification(self) -> Classification:
        return self.task.for_classes("This section")

    @cached_property
    def tallies(self) -> list[pd.DataFrame]:
        return [run.read_tally() for run in self.runs]


def part(study: Path, name: str) -> Path:
    """A study from someone else must not make its report write elsewhere."""
    if name in ("", "..") or Path(name).name != name:
        raise EcgflowError(f"{study} is damaged: it lists {name!r}, which is no folder in it.")
    return study / name


def worst_errors(predictions: pd.DataFrame, head: str, task: Task) -> pd.DataFrame:
    """Each subject's worst comes first, so that one person cannot fill the list."""
    wrong = task.errors(predictions[predictions["head"] == head])
    ranked = wrong.sort_values("severity", ascending=False, kind="stable")
    ranked = ranked.drop_duplicates("window")  # Repeated folds test a window again.
    turn = ranked.groupby("subject").cumcount().to_numpy()
    return ranked.iloc[np.argsort(turn, kind="stable")].head(_SHOWN_ERRORS)
