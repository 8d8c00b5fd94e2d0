"""A test's predictions and metrics, in the form that a run folder keeps."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ecgflow.data.splits import SPLITS
from ecgflow.heads.head import FittedHead
from ecgflow.heads.scoring import HeadScores
from ecgflow.runs.folder import Description, RunFolder
from ecgflow.utils.files import write_json
from ecgflow.utils.run_format import FORMAT
from ecgflow.utils.tables import write_tables


@dataclass
class Results:
    description: Description
    tally: pd.DataFrame
    heads: HeadScores
    extra: dict[str, Any] = field(default_factory=dict)  # More keys for metrics.json.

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
            **self.description.task.to_entry(),
            "window_s": self.description.window_s,
            "counts": {
                split: {unit: int(count) for unit, count in counts.loc[split].items()}
                for split in SPLITS
                if split in counts.index
            },
            "shared_subjects": len(self.description.shared_subjects(self.tally)),
            **parent_entry(self.description, self.description.seen_by_parent(self.tally)),
            **self.extra,
            "heads": self.heads.by_head,
        }

    def write(self, folder: RunFolder) -> None:
        write_tables(folder.predictions, self.heads.predictions.values())
        if self.heads.resplit_predictions:
            write_tables(folder.resplit_predictions, self.heads.resplit_predictions)
        write_json(folder.metrics, self.metrics)


def parent_entry(description: Description, seen: Collection[str]) -> dict[str, Any]:
    """For metrics.json. `seen` are the test subjects who trained the parent."""
    parent = description.parent
    return {"parent": {"run": parent["run"], "shared_subjects": len(seen)}} if parent else {}


def add_details(
    scores: HeadScores,
    run: RunFolder,
    description: Description,
    fitted: Mapping[str, FittedHead],
    network_validation: dict[str, Any] | None,
) -> None:
    """What a run's own results hold beside the test scores, from its stored features."""
    if network_validation:
        scores.details[description.task.network_head]["validation"] = network_validation
    for head in description.resolved_heads():
        scores.add_details(head, fitted[head.label].estimator, run.workbench(description))


def on_unseen_subjects(metrics: dict[str, Any]) -> bool:
    return metrics["subjects_known"] and not metrics["shared_subjects"]
