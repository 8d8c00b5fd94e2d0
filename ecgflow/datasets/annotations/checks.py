"""Marks that cannot be right for their recording."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.datasets.annotations.marks import Marks

_LATE_END_S = 0.05  # People round the end of the last stretch.
_CLOSEST_BEATS_S = 0.05  # Twice a mouse's rate.
_FEWEST_BEATS = 2


def past_the_end(table: pd.DataFrame, fs: float, duration: float) -> pd.Series:
    """One sample is let pass, for those who count from 1."""
    last = duration + 0.5 / fs
    return (table["start"] > last) | (table["end"] > last + _LATE_END_S)


def check_times(marks: Marks, table: pd.DataFrame, fs: float, duration: float) -> None:
    early, late = table[table["start"] < 0], table[past_the_end(table, fs, duration)]
    marks.complain(
        early["row"].tolist(), (f"{at:g} s is before the start." for at in early["start"])
    )
    if marks.unit_is != "fixed" and (why := _other_unit(marks, table, fs, duration)):
        marks.problems.append(
            f"{marks.source}, {marks.row_word}s {table['row'].min()} to {table['row'].max()}: as "
            f"{marks.unit}, {why}. Name the unit in the header, as in Time (ms), or give "
            "--data.dataset_options.time_unit."
        )
    texts = (f"{at:g} s is past the recording's end, at {duration:g} s." for at in late["end"])
    marks.complain(late["row"].tolist(), texts)


def _other_unit(marks: Marks, table: pd.DataFrame, fs: float, duration: float) -> str | None:
    if not (last := float(table["end"].max()) if len(table) else 0):
        return None
    rates = {"samples": fs, "milliseconds": 1000, "seconds": 1, "minutes": 1 / 60}
    # How much of the recording the marks would span in each other unit.
    shares = {unit: last * marks.per_second / rate / duration for unit, rate in rates.items()}
    fits = [u for u in sorted(shares, key=lambda u: -shares[u]) if shares[u] <= 1.01]
    best = fits[0] if fits and fits[0] != marks.unit else None
    guess = f"the times look like {best or 'another unit'}"
    if last > 1.5 * duration:
        is_most = past_the_end(table, fs, duration).mean() > 0.25
        return f"they reach {last:g} s of {duration:g} s, so {guess}" if best and is_most else None
    points = np.unique(table.loc[table["end"] == table["start"], "start"])
    if len(points) >= _FEWEST_BEATS and (step := np.median(np.diff(points))) < _CLOSEST_BEATS_S:
        return f"the points are {step:.2g} s apart, so {guess}"
    # Labelling only the first minutes is usual, so a stated unit needs stronger signs.
    sure = 0.5 if marks.unit_is == "assumed" or last < duration / 100 else 0.98
    if best and not len(points) and shares[best] > sure and last < duration / 50:
        return f"they end at {last:.3g} s of {duration:g} s, so {guess}"
    return None


def without_overlaps(marks: Marks, table: pd.DataFrame, fs: float) -> pd.DataFrame:
    """Labelled marks that agree become one. Those that disagree are reported.

    A stretch without a label is cut out of those that it overlaps.
    """
    kept: list[list[Any]] = []
    rows, texts = [], []
    end, label, row, sample = -np.inf, None, 0, 1.001 / fs
    for mark in table[table["label"].notna()].itertuples(index=False):
        is_point = mark.start == mark.end
        touches = mark.start - end < (sample / 2 if is_point else sample)
        if touches and mark.label == label:
            kept[-1][1] = end = end if is_point else max(end, mark.end)
            continue
        # Where ends are inclusive, neighbours share one sample.
        if touches if is_point else end - mark.start > sample:
            rows.append(mark.row)
            texts.append(
                f"{mark.label} at {mark.start:g} s overlaps {label} of {marks.row_word} {row}."
            )
        if mark.end > end:
            start, end, label, row = max(mark.start, end), mark.end, mark.label, mark.row
            kept.append([start, end, label, row])
    marks.complain(rows, texts)
    holes = table.loc[table["label"].isna() & (table["end"] > table["start"]), ["start", "end"]]
    if len(holes):
        kept = [part for mark in kept for part in _outside(mark, holes.to_numpy())]
    labelled = pd.DataFrame(kept, columns=table.columns).astype(table.dtypes)
    both = pd.concat([labelled, table[table["label"].isna()]])
    return both.sort_values("start", kind="stable", ignore_index=True)


def _outside(mark: list[Any], holes: NDArray[np.float64]) -> Iterator[list[Any]]:
    """`holes` are in the order of their starts."""
    start, end, *rest = mark
    for first, last in holes[(holes[:, 0] < end) & (holes[:, 1] > start)]:
        if first > start:
            yield [start, first, *rest]
        start = max(start, last)
    if start < end or start == mark[0]:
        yield [start, end, *rest]
