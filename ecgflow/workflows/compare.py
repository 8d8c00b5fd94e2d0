"""Whether one model beats another: two runs, two cross-validations, or cells of sweeps."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ecgflow.config.grid import label_of
from ecgflow.config.sources import read_value
from ecgflow.errors import EcgflowError, abridged, unknown_name, warn
from ecgflow.metrics.bootstrap import paired_difference
from ecgflow.metrics.names import lower_is_better
from ecgflow.metrics.wilcoxon import wilcoxon
from ecgflow.report.wording import default_head
from ecgflow.runs.folder import CROSSVAL_INDEX, SWEEP_INDEX, RunFolder
from ecgflow.runs.results import on_unseen_subjects
from ecgflow.tasks.base import Task
from ecgflow.tasks.kinds import task_of
from ecgflow.utils.run_format import read_json


@dataclass(frozen=True)
class Side:
    """A folder, one of its heads, and for a sweep the values that its cells must have."""

    folder: Path
    head: str | None
    where: dict[str, str]

    @classmethod
    def parse(cls, text: str, head: str | None) -> "Side":
        """FOLDER, or SWEEP@AXIS=VALUE,AXIS=VALUE."""
        folder, _, choice = (text, "", "") if Path(text).exists() else text.rpartition("@")
        if not folder:
            folder, choice = text, ""
        pairs = (part.partition("=") for part in choice.split(",") if part)
        side = cls(Path(folder).expanduser(), head, {axis: value for axis, _, value in pairs})
        if side.where and side.kind != "sweep":
            raise EcgflowError(f"@ chooses among a sweep's cells, and {folder} is a {side.kind}.")
        return side

    @property
    def kind(self) -> str:
        if (self.folder / SWEEP_INDEX).is_file():
            return "sweep"
        if not RunFolder(self.folder).metrics.is_file():
            raise EcgflowError(f"{self.folder} is not a finished run, cross-validation or sweep.")
        return "cross-validation" if (self.folder / CROSSVAL_INDEX).is_file() else "run"

    def head_in(self, metrics: Mapping[str, Any]) -> str:
        heads = metrics["heads"]
        if self.head and self.head not in heads:
            raise EcgflowError(f"In {self.folder}: {unknown_name('head', self.head, heads)}")
        return self.head or default_head(metrics)


def compare(a: Side, b: Side, metric: str | None) -> dict[str, Any]:
    """Without a `metric`, the task's first."""
    if a.kind != b.kind:
        raise EcgflowError(f"A {a.kind} cannot be compared with a {b.kind}. Give two of a kind.")
    if a.kind == "sweep":
        return _compare_cells(a, b, metric)
    metrics = [RunFolder(side.folder).read_metrics() for side in (a, b)]
    if (classes := metrics[0]["classes"]) != metrics[1]["classes"]:
        raise EcgflowError(f"The classes differ: {classes} and {metrics[1]['classes']}.")
    if (task := task_of(metrics[0])) != task_of(metrics[1]):
        if task.kind == task_of(metrics[1]).kind == "classification":
            raise EcgflowError("One of the two gives one class a window, and the other several.")
        raise EcgflowError("The two have different tasks or task_options.")
    metric = _metric_of(task, metric)
    heads = [a.head_in(metrics[0]), b.head_in(metrics[1])]
    tables = [RunFolder(side.folder).read_predictions() for side in (a, b)]
    first, second = (t[t["head"] == head] for t, head in zip(tables, heads, strict=True))
    _require_same_subjects(first, second)
    result = {
        "metric": metric,
        **_context(metrics[:1], metrics[1:], a, b),
        "bootstrap": paired_difference(
            task.subject_counts(first), task.subject_counts(second), metric, task.scores_of
        ),
    }
    if a.kind == "cross-validation":
        if {m["split"] for m in metrics} != {"subject"}:
            _require_same_folds(first, second)
        scores = (m["heads"][h]["over_folds"][metric] for m, h in zip(metrics, heads, strict=True))
        of_a, of_b = (each["values"] for each in scores)
        result["wilcoxon"] = {"over": "folds", **_signed_ranks(of_a, of_b, metric)}
    return result


def _require_same_subjects(first: pd.DataFrame, second: pd.DataFrame) -> None:
    unit = ["subject", "fold"] if "fold" in first else ["subject"]
    tested = [set(table[unit].itertuples(index=False)) for table in (first, second)]
    if unpaired := sorted({row[0] for row in tested[0] ^ tested[1]}):
        raise EcgflowError(
            f"The two were not tested on the same subjects{' in each fold' * (len(unit) - 1)} "
            f"({abridged(unpaired)}), so they cannot be paired. Give both the same dataset, split, "
            "folds, repeats and data.seed."
        )
    if len({row[0] for row in tested[0]}) < 2:
        raise EcgflowError("A comparison needs two or more test subjects.")


def _require_same_folds(first: pd.DataFrame, second: pd.DataFrame) -> None:
    """Where subjects are not kept apart, nearly all of them are in every fold."""
    tested = [set(zip(table["window"], table["fold"], strict=True)) for table in (first, second)]
    if tested[0] != tested[1]:
        raise EcgflowError(
            "The two have other windows in their folds, so the folds cannot be paired. Give both "
            "the same windows, split and data.seed."
        )


def _metric_of(task: Task, asked: str | None) -> str:
    if asked not in (None, *task.metrics):
        raise unknown_name(f"metric of {task.name}", asked, task.metrics)
    return asked or task.metrics[0]


def _signed_ranks(a: list[float | None], b: list[float | None], metric: str) -> dict[str, Any]:
    pairs = [(x, y) for x, y in zip(a, b, strict=True) if x is not None and y is not None]
    if len(pairs) < len(a):
        raise EcgflowError(f"{metric} is not defined in every run. Choose another --metric.")
    test = wilcoxon(*zip(*pairs, strict=True))
    swapped = {"a_ahead": test["b_ahead"], "b_ahead": test["a_ahead"]}
    return test | swapped if lower_is_better(metric) else test


def _compare_cells(a: Side, b: Side, asked: str | None) -> dict[str, Any]:
    cells_a, cells_b = _cells(a), _cells(b)
    paired = [key for key in cells_a if key in cells_b]
    if len(paired) < 2:
        raise EcgflowError(
            f"{len(paired)} finished cell(s) of the two have the same values, and a test needs two "
            "or more. Name what differs between the sides as SWEEP@AXIS=VALUE."
        )
    if unpaired := len(cells_a.keys() ^ cells_b.keys()):
        warn(f"{unpaired} finished cell(s) have no finished partner, and are left out.")
    of_a, of_b = [cells_a[key] for key in paired], [cells_b[key] for key in paired]
    if any(x["classes"] != y["classes"] for x, y in zip(of_a, of_b, strict=True)):
        warn("Paired cells have different classes, so their scores measure different tasks.")
    metric = _metric_of(task_of(of_a[0]), asked)
    for metrics in of_a + of_b:
        _metric_of(task_of(metrics), metric)
    scores_a = [metrics["heads"][a.head_in(metrics)][metric] for metrics in of_a]
    scores_b = [metrics["heads"][b.head_in(metrics)][metric] for metrics in of_b]
    test = {"over": "cells", **_signed_ranks(scores_a, scores_b, metric)}
    return {"metric": metric, **_context(of_a, of_b, a, b), "wilcoxon": test}


def _cells(side: Side) -> dict[frozenset[tuple[str, str]], dict[str, Any]]:
    """The chosen cells' metrics, by their values on the other axes."""
    index = read_json(side.folder / SWEEP_INDEX)
    where = {}
    for axis, text in side.where.items():
        if axis not in index["axes"]:
            raise unknown_name("axis", axis, index["axes"])
        values = [cell["values"][axis] for cell in index["cells"]]
        where[axis] = text if text in values else label_of(read_value(text))  # Such as 1e-4.
        if where[axis] not in values:
            raise unknown_name(f"value of {axis}", text, values)
    return {
        frozenset(cell["values"].items() - where.items()): (
            RunFolder(side.folder / cell["folder"]).read_metrics()
        )
        for cell in index["cells"]
        if cell["status"] == "finished" and where.items() <= cell["values"].items()
    }


def _context(
    of_a: list[dict[str, Any]], of_b: list[dict[str, Any]], a: Side, b: Side
) -> dict[str, Any]:
    """What a reader must know beside the figures."""
    return {
        "heads": [
            ", ".join(dict.fromkeys(map(side.head_in, metrics)))
            for side, metrics in ((a, of_a), (b, of_b))
        ],
        "unseen_subjects": all(map(on_unseen_subjects, of_a + of_b)),
        "simulated": any(metrics["simulated"] for metrics in of_a + of_b),
    }
