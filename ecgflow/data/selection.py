"""Choosing which of the prepared windows a run uses."""

from typing import Literal

import numpy as np
import pandas as pd

from ecgflow.errors import warn

Spacing = Literal["spread", "consecutive"]


def select_windows(
    table: pd.DataFrame,
    *,
    signals_per_class: int | None,
    windows_per_class: int | None,
    spacing: Spacing,
    seed: int,
) -> pd.DataFrame:
    """Share each class's windows equally among its signals. A signal is one lead of one record.

    A signal's share never depends on how many windows the others have.
    """
    rng = np.random.default_rng(seed)
    chosen = []
    for label, of_class in table.groupby("label"):
        signals = [rows.index.to_numpy() for _, rows in of_class.groupby(["record", "lead"])]
        signals = [signals[i] for i in rng.permutation(len(signals))[:signals_per_class]]
        if signals_per_class and len(signals) < signals_per_class:
            warn(f"{label} has {len(signals)} signals, not the {signals_per_class} asked for.")
        if windows_per_class:
            share, extra = divmod(windows_per_class, len(signals))
            signals = [_take(rows, share + (i < extra), spacing) for i, rows in enumerate(signals)]
            if (count := sum(map(len, signals))) < windows_per_class:
                warn(f"{label} gives {count} windows, not the {windows_per_class} asked for.")
        chosen += signals
    return table.loc[np.sort(np.concatenate(chosen))]


def _take(rows: np.ndarray, count: int, spacing: Spacing) -> np.ndarray:
    if spacing == "consecutive" or count >= len(rows):
        return rows[:count]
    # The middle of each of `count` equal stretches.
    return rows[(2 * np.arange(count) + 1) * len(rows) // max(1, 2 * count)]
