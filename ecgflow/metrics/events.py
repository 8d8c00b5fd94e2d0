"""Scores of found events, such as waves or episodes, against the true ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.metrics import bootstrap

Times = NDArray[np.float64]  # [event, 2]: each one's start and end.
_ROUNDING_S = 1e-9


def match(truth: Times, found: Times, tolerance: float) -> NDArray[np.int64]:
    """For each true event the found one with both ends within `tolerance`, or -1.

    The closest pairs go first, and no event is in two. `found` is in the order of its starts.
    """
    reach = tolerance + _ROUNDING_S
    low, high = (np.searchsorted(found[:, 0], truth[:, 0] + side) for side in (-reach, reach))
    own = np.arange(len(truth)).repeat(high - low)
    other = np.arange(len(own)) - np.searchsorted(own, own) + low[own]
    apart = np.abs(truth[own] - found[other])
    near = np.flatnonzero(apart[:, 1] <= reach)
    partner, taken = np.full(len(truth), -1), set()
    for pair in near[np.argsort(apart[near].sum(1), kind="stable")].tolist():
        if partner[own[pair]] < 0 and other[pair] not in taken:
            partner[own[pair]] = other[pair]
            taken.add(other[pair])
    return partner


def time_within(events: Times, stretches: Times) -> NDArray[np.float64]:
    """How long each event lies within `stretches`, which are in order and apart."""
    if not len(stretches):
        return np.zeros(len(events))
    covered = np.r_[0, np.diff(stretches).ravel().cumsum()].repeat(2)[1:-1]
    return np.diff(np.interp(events, stretches.ravel(), covered)).ravel()


def sums_by_subject(table: pd.DataFrame, classes: Sequence[str]) -> NDArray[np.float64]:
    """[subject in sorted order, class, sum], from a row for each found or missed event."""
    names, rows = np.unique(table["subject"].to_numpy(str), return_inverse=True)
    true, found = (pd.Index(classes).get_indexer(table[key]) for key in ("label", "predicted"))
    early, late = (table[f"{end}_s"] - table[f"true_{end}_s"] for end in ("start", "end"))
    terms = [
        *((true >= 0) & (found >= 0), true >= 0, found >= 0),
        *(early.abs(), late.abs(), early, late),
        *(table["true_end_s"] - table["true_start_s"], table["right_s"], table["wrong_s"]),
    ]
    number = np.maximum(true, found)
    sums, kept = np.zeros((len(names), len(classes), len(terms))), number >= 0
    np.add.at(sums, (rows[kept], number[kept]), np.nan_to_num(np.column_stack(terms))[kept])
    return sums


def class_scores(sums: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
    """NaN where a score is not defined, as all are for a class without a true event."""
    hits, true, found, early, late, bias, end_bias, true_s, right_s, wrong_s = np.moveaxis(
        sums, -1, 0
    )
    true, matched = np.where(true > 0, true, np.nan), np.where(hits > 0, hits / 1000, np.nan)
    return {
        "sensitivity": hits / true,
        "precision": hits / np.maximum(found, 1) + 0 * true,
        "f1": 2 * hits / (true + found),
        "mean_error_ms": (early + late) / 2 / matched,
        "onset_error_ms": early / matched,
        "offset_error_ms": late / matched,
        "onset_bias_ms": bias / matched,
        "offset_bias_ms": end_bias / matched,
        "dice": 2 * right_s / np.where(true_s > 0, true_s + right_s + wrong_s, np.nan),
    }


def scores_of(sums: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
    """Means over the classes that have the score."""
    of_classes, means = class_scores(sums), {}
    for name in ("macro_f1", "mean_error_ms", "dice"):
        values = of_classes[name.removeprefix("macro_")]
        count = np.isfinite(values).sum(-1)
        means[name] = np.nansum(values, -1) / np.where(count > 0, count, np.nan)
    return means


def score(table: pd.DataFrame, classes: Sequence[str]) -> dict[str, Any]:
    sums, per_class = sums_by_subject(table, classes), {}
    for name, own in zip(classes, sums.swapaxes(0, 1), strict=True):
        hits, true, found = own.sum(0)[:3].astype(int).tolist()
        counts = {"support": true, "missed": true - hits, "false": found - hits}
        people = {"subjects": int((own[:, 1] > 0).sum())}
        per_class[name] = counts | people | bootstrap.with_intervals(own, class_scores)
    count = sum(scores["support"] for scores in per_class.values())
    return {"count": count, **bootstrap.with_intervals(sums, scores_of), "per_class": per_class}
