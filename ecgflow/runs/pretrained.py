"""The pretrained model in the package: a run folder with what predicting and testing need."""

import logging
import os
from pathlib import Path

import pandas as pd

from ecgflow.errors import EcgflowError
from ecgflow.runs.folder import CROSSVAL_INDEX, SWEEP_INDEX, RunFolder
from ecgflow.utils.tables import read_table

_log = logging.getLogger(__name__)

NAME = "beats"


class BundledRun(RunFolder):
    """In place of split.csv, it keeps how many beats each record gave."""

    def __init__(self, path: Path = Path(__file__).parents[1] / "pretrained" / NAME) -> None:
        super().__init__(path)
        self.tally = self.path / "tally.csv"

    def read_tally(self) -> pd.DataFrame:
        return read_table(self.tally, numbers=["windows"])


def run_named(name: str | os.PathLike[str]) -> RunFolder:
    """The text `beats` names the pretrained model, unless the user has a run of that name here."""
    if name != NAME:
        return RunFolder(name)
    if any(Path(NAME, file).is_file() for file in ("run.json", CROSSVAL_INDEX, SWEEP_INDEX)):
        _log.info("Using the run in ./%s, not the pretrained model of that name", NAME)
        return RunFolder(name)
    return BundledRun()


def require_whole(run: RunFolder, command: str) -> RunFolder:
    """For a command that needs a run's training windows, or writes into its folder."""
    if isinstance(run, BundledRun):
        raise EcgflowError(
            f"The pretrained model {NAME} can only predict and test. `{command}` needs a whole run "
            f"folder, which `ecgflow fit --config {NAME}.yaml` makes."
        )
    return run
