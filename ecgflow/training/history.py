"""What a trained model knows of the data that it learned from."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.inputs import Inputs
from ecgflow.errors import EcgflowError, abridged, warn
from ecgflow.utils.run_format import read_json


@dataclass(frozen=True)
class History:
    """It travels with the model, so that other data is transformed alike and leaks are noticed.

    Attributes:
        statistics: The DataModule's state, which is that of its fitted pipeline.
        subjects: Those of training and validation. None where some were unknown.
    """

    statistics: dict[str, Any] | None
    subjects: list[str] | None

    @staticmethod
    def after(earlier: "History | None", data: ECGDataModule) -> "History":
        subjects = sorted(_subjects(data, tested=False)) if data.subjects_known else None
        return History(copy.deepcopy(data.state_dict()), subjects).with_subjects_of(earlier)

    def with_subjects_of(self, other: "History | None") -> "History":
        more = other.subjects if other else []
        if self.subjects is None or more is None:
            return History(self.statistics, None)
        return History(self.statistics, sorted({*self.subjects, *more}))

    @staticmethod
    def are_unseen(history: "History | None", data: ECGDataModule, warns: bool = False) -> bool:
        """Whether the test subjects are sure to have trained neither the network nor a head."""
        trained = history.subjects if history else []
        if trained is None or not data.subjects_known:
            return False
        tested, others = _subjects(data, tested=True), _subjects(data, tested=False)
        # A split that shares subjects was asked for by name. These come as a surprise.
        if (shared := sorted(tested.intersection(trained) - others)) and warns:
            warn(
                f"{len(shared)} of the {len(tested)} test subjects trained this model or its heads "
                f"({abridged(shared)}). This is no score for new patients."
            )
        return not shared and tested.isdisjoint(others)


def _subjects(data: ECGDataModule, tested: bool) -> set[str]:
    return set(data.windows.loc[(data.windows["split"] == "test") == tested, "subject"].unique())


def first_release_settings(checkpoint: Path) -> tuple[dict[str, Any], Inputs]:
    """Its checkpoints hold neither the model's arguments nor its inputs, but its runs do."""
    run = checkpoint.absolute().parent.parent
    if not (run / "run.json").is_file():
        raise EcgflowError(
            f"{checkpoint} does not describe its model. One from ecgflow 0.1 opens only inside "
            "its run folder."
        )
    settings = yaml.safe_load((run / "config.yaml").read_bytes())["model"]
    return settings, Inputs.from_entry(read_json(run / "run.json"))
