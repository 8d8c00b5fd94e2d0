"""The pretrained models in the package: run folders without their training windows and logs."""

import logging
import os
from pathlib import Path

import pandas as pd

from ecgflow.errors import EcgflowError
from ecgflow.runs.folder import CROSSVAL_INDEX, SWEEP_INDEX, RunFolder
from ecgflow.utils.files import PRETRAINED
from ecgflow.utils.tables import read_table

_log = logging.getLogger(__name__)

NAMES = ("qrs", "af", "beats", "waves")


class BundledRun(RunFolder):
    """In place of split.csv, it keeps how many windows each record gave."""

    def __init__(self, name: str = "beats", folder: Path = PRETRAINED) -> None:
        super().__init__(folder / name)
        self.tally = self.path / "tally.csv"
        self.config_name = f"{'holter-beats' if name == 'beats' else name}.yaml"

    def read_tally(self) -> pd.DataFrame:
        return read_table(self.tally, numbers=["windows"])


def run_named(name: str | os.PathLike[str]) -> RunFolder:
    """The text of a pretrained model's name finds it, unless the user has a run of that name."""
    if not isinstance(name, str) or name not in NAMES:
        return RunFolder(name)
    if any(Path(name, file).is_file() for file in ("run.json", CROSSVAL_INDEX, SWEEP_INDEX)):
        _log.info("Using the run in ./%s, not the pretrained model of that name", name)
        return RunFolder(name)
    return BundledRun(name)


def portable_name(name: str | os.PathLike[str]) -> str:
    """One that finds the same run from any folder."""
    run = run_named(name)
    return run.path.name if isinstance(run, BundledRun) else str(run.path.absolute())


def require_whole(run: RunFolder, command: str) -> RunFolder:
    """For a command that needs a run's training windows, or writes into its folder."""
    if isinstance(run, BundledRun):
        raise EcgflowError(
            f"The pretrained model {run.path.name} can only predict and test, and be exported or "
            f"fine-tuned. `{command}` needs a whole run folder, which "
            f"`ecgflow fit --config {run.config_name}` makes."
        )
    return run
