"""Which task a run or a dataset has."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ecgflow.errors import EcgflowError, unknown_name
from ecgflow.tasks.base import Task
from ecgflow.tasks.heat_map import HeatMap
from ecgflow.tasks.multiclass import MultiClass
from ecgflow.tasks.multilabel import MultiLabel
from ecgflow.tasks.regression import Regression
from ecgflow.tasks.segmentation import Segmentation

_NAMED: dict[str, type[Task]] = {
    each.stored_as["task"]: each for each in (Regression, Segmentation, HeatMap)
}


def task_of(entry: Mapping[str, Any]) -> Task:
    """From the keys of `Task.to_entry`, which run.json and metrics.json hold."""
    if (name := entry.get("task")) is None:
        return (MultiLabel if entry.get("multilabel") else MultiClass).from_entry(entry)
    if not isinstance(name, str) or name not in _NAMED:
        raise unknown_name("task", name, _NAMED)
    try:
        return _NAMED[name].from_entry(entry)
    except TypeError as error:
        raise EcgflowError(f"The description of the task {name} is damaged: {error}.") from None


def task_of_dataset(dataset: Any, options: Mapping[str, float] | None = None) -> Task:
    """A dataset has those keys as attributes. `options` are data.task_options."""
    names = {"classes": "classes", "multilabel": "multilabel", "task": "task_name"}
    task = task_of({key: getattr(dataset, name, None) for key, name in names.items()})
    for key in set(options or {}) - set(task.options):
        raise unknown_name(f"option of the task {task.name}", key, task.options)
    changes: dict[str, Any] = dict(options or {})
    return replace(task, **changes)
