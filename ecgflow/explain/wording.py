"""What figures, pages and the terminal say of an explanation."""

from collections.abc import Mapping, Sequence
from typing import Any

from ecgflow.errors import abridged
from ecgflow.utils.numbers import number, span

LOG_ODDS = "log-odds"
CONTEXT_IS_FIXED = "They show the waveform's part alone: each window's context is held fixed."
CHECK_COLUMNS = ["completeness error", "top regions hidden", "random ones", "deletion check"]
_ROUGH = 0.25  # A completeness error.


def quantity(about: Mapping[str, Any]) -> str:
    """What the maps of an explanation add up to."""
    return about.get("quantity", LOG_ODDS)


def what_is_explained(head: str, about: Mapping[str, Any]) -> str:
    own = "The maps explain the network's own output: its log-odds of a class."
    if quantity(about) != LOG_ODDS:
        own = "The maps explain the network's own estimate, in standard deviations of the target."
    if head == ("softmax" if quantity(about) == LOG_ODDS else "network"):
        return own
    return f"{own} They do not explain the {head} head, which makes its own decisions."


def band_columns(about: Mapping[str, Any]) -> list[str]:
    at_qrs = ["at the QRS (Hz)"] * about["beats"]
    return ["band (Hz)", *at_qrs, "positive", "lower edge (95%)", "upper edge (95%)"]


def band_cells(band: Mapping[str, Any]) -> list[str]:
    def between(low: str, high: str) -> str:
        return span([band[low], band[high]], ".3g", " to ")

    at_qrs = [between("qrs_low_hz", "qrs_high_hz")] if "qrs_low_hz" in band else []
    edges = (between(f"{edge}_from", f"{edge}_to") for edge in ("low_hz", "high_hz"))
    return [between("low_hz", "high_hz"), *at_qrs, number(band["positive"], ".0%"), *edges]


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
