"""Which task a run or a dataset has."""

from collections.abc import Mapping
from typing import Any

from ecgflow.tasks.base import Task
from ecgflow.tasks.multiclass import MultiClass
from ecgflow.tasks.multilabel import MultiLabel


def task_of(entry: Mapping[str, Any]) -> Task:
    """From the keys of `Task.to_entry`, which run.json and metrics.json hold."""
    return (MultiLabel if entry.get("multilabel") else MultiClass)(list(entry["classes"]))


def task_of_dataset(dataset: Any) -> Task:
    """A dataset has those keys as attributes."""
    return task_of({key: getattr(dataset, key, None) for key in ("classes", "multilabel")})
