"""Tables of scores that the page and the terminal share. The first row of each is its header."""

from collections.abc import Iterable, Mapping
from typing import Any

from ecgflow.metrics.names import SHOWN
from ecgflow.report import wording
from ecgflow.utils.numbers import amount, number

Rows = list[list[str]]
_OF_CLASSES = ["accuracy", "balanced_accuracy", "macro_f1"]


def score_text(metric: str, value: float | None, share: str = ".3f") -> str:
    """`share` is the form of a score from 0 to 1."""
    if metric == "r2":
        return number(value, "z.3f")
    return amount(value) if metric in SHOWN and not SHOWN[metric].is_share else number(value, share)


def interval_text(metric: str, ends: Iterable[float | None] | None, share: str = ".3f") -> str:
    texts = [score_text(metric, end, share) for end in ends or [None]]
    return "-" if "-" in texts else " to ".join(texts)


def with_interval(metric: str, scores: Mapping[str, Any]) -> str:
    ends = interval_text(metric, scores["intervals"][metric])
    return score_text(metric, scores[metric]) + f" ({ends})" * (ends != "-")


def regression_rows(metrics: Mapping[str, Any]) -> Rows:
    """Each head beside the constant: the mean of the training windows, whatever the ECG."""
    heads, names = metrics["heads"], ("mae", "rmse", "r2")
    rows = [["target", "head", "per", *(SHOWN[name].short for name in names)]]
    first = next(iter(heads.values()))
    views = {"window": None, wording.people(metrics)[:-1]: "per_subject"}
    if first["per_subject"]["count"] == first["count"]:
        views = {"window": None}
    for target in metrics["classes"]:
        for per, view in views.items():
            own = {head: scores[view] if view else scores for head, scores in heads.items()}
            constant = next(iter(own.values()))["constant"]
            for head, scores in (*own.items(), ("(constant)", constant)):
                cells = (with_interval(name, scores["per_target"][target]) for name in names)
                rows.append([target, head, per, *cells])
    return rows


def event_rows(metrics: Mapping[str, Any]) -> Rows:
    per_class = next(iter(metrics["heads"].values()))["per_class"]
    has_length = any(scores["dice"] is not None for scores in per_class.values())
    errors = {"onset_error_ms": "onset (ms)", "offset_error_ms": "offset (ms)"}
    errors = errors if has_length else {"mean_error_ms": "error (ms)"}
    rows = [["class", "true", "missed", "false", "F1", *errors.values(), *["Dice"] * has_length]]
    for name, own in per_class.items():
        counts = (f"{own[key]:,}" for key in ("support", "missed", "false"))
        cells = [with_interval("f1", own), *(number(own[key], ".1f") for key in errors)]
        rows.append([name, *counts, *cells, *[number(own["dice"])] * has_length])
    return rows


def event_notes(metrics: Mapping[str, Any]) -> list[str]:
    tolerance = 1000 * metrics["task_options"]["tolerance_s"]
    return [
        f"An event is found if its start and its end are within {tolerance:g} ms of the true ones. "
        "The errors are mean absolute ones, of the found events. Unlabelled time does not count.",
        brackets(metrics),
    ]


def regression_notes(metrics: Mapping[str, Any]) -> list[str]:
    constant = "The constant is the mean of the training windows. A useful model beats it."
    return [constant, brackets(metrics)]


def brackets(metrics: Mapping[str, Any]) -> str:
    return f"Brackets hold 95% intervals from resampling {wording.people(metrics)}."


def fold_rows(metrics: Mapping[str, Any]) -> Rows:
    """The mean and the standard deviation over folds."""
    names = list(next(iter(metrics["heads"].values()))["over_folds"])
    rows = [["head", *(SHOWN[name].short for name in names)]]
    for head, scores in metrics["heads"].items():
        spreads = scores["over_folds"].items()
        texts = (f"{score_text(m, s['mean'])} ({score_text(m, s['std'])})" for m, s in spreads)
        rows.append([head, *texts])
    return rows


def sweep_metrics(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """Those of the cells' task. The first has an interval."""
    keys = {key for row in rows for key in row}
    return [metric for metric in SHOWN if metric in keys] or _OF_CLASSES
