"""The settings that depend on the task: the monitor, the heads and the explainer."""

import logging
from collections.abc import Collection
from typing import Any

from ecgflow.errors import EcgflowError
from ecgflow.tasks.base import Task
from ecgflow.utils.components import entry_as_mapping

_log = logging.getLogger(__name__)


def monitor_for(task: Task, asked: str | None) -> str:
    known = [f"val_{name}" for name in ("loss", *task.epoch_metrics())]
    if asked and asked not in known:
        raise EcgflowError(f"For {task.kind}, monitor is one of {', '.join(known)}, not {asked}.")
    return asked or task.monitor


def heads_for(task: Task, entries: list[Any], are_meant: bool) -> list[Any]:
    """Heads that come along with a config for classes give way. Those that `are_meant` do not."""
    if are_meant or not entries or task.kind == "classification":
        return entries
    if task.per_sample:
        _log.info("The config's heads are left out: they give one answer for each window.")
        return []
    heads = [entry_as_mapping("head", entry) for entry in entries]
    if any(head["name"] == "logistic" for head in heads):
        _log.info("The head logistic gives classes, so ridge takes its place.")
    kept = ("label", "tap", "max_windows")
    return [
        {"name": "ridge", **{key: head[key] for key in kept if key in head}}
        if head["name"] == "logistic"
        else {key: value for key, value in head.items() if key != "balanced"}
        for head in heads
    ]


def can_be_explained(task: Task, explainer: str, given_keys: Collection[str]) -> bool:
    """One that is on only by default is left out where it makes no sense."""
    if "explain.explainer" in given_keys:
        task.for_windows(f"The explainer {explainer}")
    if task.per_sample:
        _log.info("There will be no explanation: explainers need one answer for each window.")
    return not task.per_sample
