"""Phrases about scores that the page and the terminal share."""

import re
from collections.abc import Mapping
from typing import Any

SIMULATED = "The data is simulated: this says nothing about real patients."
_FIXED_SPLITS = {"manifest": "The manifest's split", "ludb": "A fixed split by subject"}
SWEEP_OPTIMISM = "The best test score of many is too high."
# From a root, over every folder. One of those may have up to four words.
_FOLDERS = re.compile(
    r"""(?<![^\s'"(\[=,])(?:[A-Za-z]:[\\/]+|\\\\|/)(?=[\w.])"""
    r"""(?:(?:[^\s/\\]+ ){0,3}[^\s/\\]+[/\\]+)*"""
)


def without_folders(text: str) -> str:
    """A page is passed on, and an absolute path tells of a user's name and projects."""
    return _FOLDERS.sub("\N{HORIZONTAL ELLIPSIS}/", text)


def people(metrics: Mapping[str, Any]) -> str:
    return "subjects" if metrics["subjects_known"] else "records"


def default_head(metrics: Mapping[str, Any]) -> str:
    """As in `predict`: the first head of the config, or else the network."""
    from ecgflow.tasks.kinds import task_of

    network = task_of(metrics).network_head
    return next((head for head in metrics["heads"] if head != network), network)


def test_subjects(metrics: Mapping[str, Any]) -> dict[str, int]:
    """How many have each class, or each target."""
    scores = next(iter(metrics["heads"].values()))
    if "per_class" not in scores:
        return dict.fromkeys(metrics["classes"], scores["subjects"])
    return {name: own["subjects"] for name, own in scores["per_class"].items()}


def what_was_tested(metrics: Mapping[str, Any]) -> str:
    test, subjects = metrics["counts"]["test"], test_subjects(metrics)
    tested = ", ".join(name for name, count in subjects.items() if count)
    length = f" of {metrics['window_s']:.3g} s" if metrics["window_s"] else ""
    return (
        f"Test of {metrics['dataset']} ({tested}): {test['windows']} windows{length} from "
        f"{test['subjects']} {people(metrics)}."
    )


def how_it_was_split(metrics: Mapping[str, Any]) -> str:
    split, shared = metrics["split"], metrics["shared_subjects"]
    how = {
        "subject": "Split by subject",
        "official": _FIXED_SPLITS.get(metrics["dataset"], "The dataset's official split"),
        "external": "Not the run's own test windows",
    }.get(split, f"Split by {split}, not by subject")
    if parent := metrics.get("parent"):
        how = f"Fine-tuned from {parent['run']}. {how}"
    if not metrics["subjects_known"]:
        return f"{how}: who the records are from is unknown, so this is no score for new patients."
    if shared:
        whom = "it or its parent" if parent and parent["shared_subjects"] else "it"
        return (
            f"{how}: {shared} of those subjects trained {whom}, so this is no score for new "
            "patients."
        )
    return f"{how}: none of those subjects was seen in training."


def what_is_pooled(metrics: Mapping[str, Any]) -> str:
    count = (metrics["folds"] or 1) * metrics["repeats"]
    kind = "folds" if metrics["folds"] else "hold-outs"
    again = ", in which a window may count more than once" if metrics["repeats"] > 1 else ""
    return f"That pools {count} {kind}{again}."
