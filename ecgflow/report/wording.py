"""Phrases and number formats that the page and the terminal share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ecgflow.errors import abridged

SIMULATED = "The data is simulated: this says nothing about real patients."
MULTILABEL = (
    "A window may have several classes, and is given each whose probability is over 0.5. Accuracy "
    "needs all of them right. Balanced accuracy is the mean of sensitivity and specificity."
)
CONTEXT_IS_FIXED = "They show the waveform's part alone: each window's context is held fixed."
SWEEP_OPTIMISM = "The best test score of many is too high."
CHECK_COLUMNS = ["completeness error", "top regions hidden", "random ones", "deletion check"]
BAND_COLUMNS = ["band (Hz)", "positive", "lower edge (95%)", "upper edge (95%)"]
_ROUGH = 0.25  # A completeness error.


def people(metrics: Mapping[str, Any]) -> str:
    return "subjects" if metrics["subjects_known"] else "records"


def default_head(metrics: Mapping[str, Any]) -> str:
    """As in `predict`: the first head of the config, or else the network."""
    return next((head for head in metrics["heads"] if head != "softmax"), "softmax")


def what_was_tested(metrics: Mapping[str, Any]) -> str:
    test, per_class = metrics["counts"]["test"], next(iter(metrics["heads"].values()))["per_class"]
    tested = ", ".join(name for name, scores in per_class.items() if scores["support"])
    length = f" of {metrics['window_s']:.3g} s" if metrics["window_s"] else ""
    return (
        f"Test of {metrics['dataset']} ({tested}): {test['windows']} windows{length} from "
        f"{test['subjects']} {people(metrics)}."
    )


def how_it_was_split(metrics: Mapping[str, Any]) -> str:
    split, shared = metrics["split"], metrics["shared_subjects"]
    how = {
        "subject": "Split by subject",
        "official": "The manifest's split"
        if metrics["dataset"] == "manifest"
        else "The dataset's official split",
        "external": "Not the run's own test windows",
    }.get(split, f"Split by {split}, not by subject")
    if not metrics["subjects_known"]:
        return f"{how}: who the records are from is unknown, so this is no score for new patients."
    if shared:
        return (
            f"{how}: {shared} of those subjects trained it, so this is no score for new patients."
        )
    return f"{how}: none of those subjects was seen in training."


def what_is_pooled(metrics: Mapping[str, Any]) -> str:
    count = (metrics["folds"] or 1) * metrics["repeats"]
    kind = "folds" if metrics["folds"] else "hold-outs"
    again = ", in which a window may count more than once" if metrics["repeats"] > 1 else ""
    return f"That pools {count} {kind}{again}."


def what_is_explained(head: str) -> str:
    own = "The maps explain the network's own output: its log-odds of a class."
    if head == "softmax":
        return own
    return f"{own} They do not explain the {head} head, which makes its own decisions."


def band_cells(band: Mapping[str, Any]) -> list[str]:
    ends = [("low_hz", "high_hz"), ("low_hz_from", "low_hz_to"), ("high_hz_from", "high_hz_to")]
    whole, *edges = (span([band[low], band[high]], ".3g", " to ") for low, high in ends)
    return [whole, number(band["positive"], ".0%"), *edges]


def check_cells(check: Mapping[str, Any]) -> list[str]:
    changes = (number(-check[key], "+z.2f") for key in ("drop_top", "drop_random"))
    return [number(check["completeness_error"], ".0%"), *changes, deletion_verdict(check)]


def doubts(checks: Sequence[Mapping[str, Any]]) -> list[str]:
    """In words, because a figure in a table is easily passed over."""
    failed = [each["class"] for each in checks if not each["deletion_passed"]]
    rough = [each["class"] for each in checks if each["completeness_error"] > _ROUGH]
    texts = {
        "Do not rely on the maps of {}: they fail the deletion check.": failed,
        "The maps of {} are rough: they miss their sum by over a quarter. "
        "More samples or steps help.": rough,
    }
    return [text.format(abridged(names, 8)) for text, names in texts.items() if names]


def deletion_verdict(check: Mapping[str, Any]) -> str:
    return "passed" if check["deletion_passed"] else "failed"


def number(value: float | None, form: str = ".3f") -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def chance(probability: float) -> str:
    """No classifier is certain, so rounding must not say that it is."""
    if not 0.005 <= probability < 0.995:
        return "over 99%" if probability > 0.5 else "under 1%"
    return f"{probability:.0%}"


def span(ends: Sequence[float | None] | None, form: str = ".3f", between: str = "-") -> str:
    if ends is None or number(ends[0]) == "-":
        return "-"
    return between.join(number(end, form) for end in ends)
