"""Choosing which of the prepared windows a run uses. A signal is one lead of one record."""

from typing import Literal

import numpy as np
import pandas as pd

from ecgflow.errors import warn

Spacing = Literal["spread", "consecutive"]


def select_signals(
    signals: pd.DataFrame, signals_per_class: int | None, windows_per_class: int | None, seed: int
) -> pd.DataFrame:
    """The chosen signals, each with its equal `share` of its class's windows (None for all).

    Signals without a usable window take part too, so that one signal's content never decides what
    is taken from another.
    """
    rng = np.random.default_rng(seed)
    chosen = []
    for label, of_class in signals.sort_values(["record", "lead"]).groupby("label"):
        drawn = of_class.iloc[rng.permutation(len(of_class))[:signals_per_class]].assign(share=None)
        if signals_per_class and len(drawn) < signals_per_class:
            warn(f"{label} has {len(drawn)} signals, not the {signals_per_class} asked for.")
        if windows_per_class:
            share, extra = divmod(windows_per_class, len(drawn))
            drawn["share"] = share + (np.arange(len(drawn)) < extra)
            drawn = drawn[drawn["share"] > 0]
            if (count := drawn[["share", "windows"]].min(axis=1).sum()) < windows_per_class:
                warn(f"{label} gives {count} windows, not the {windows_per_class} asked for.")
        chosen.append(drawn)
    return pd.concat(chosen)


def select_windows(windows: pd.DataFrame, signals: pd.DataFrame, spacing: Spacing) -> pd.DataFrame:
    """Each chosen signal's share of its windows."""
    positions = windows.groupby(["record", "lead"]).indices
    chosen = np.zeros(len(windows), dtype=bool)
    for record, lead, share in signals[["record", "lead", "share"]].itertuples(index=False):
        rows = positions.get((record, lead), [])
        if spacing == "spread" and share is not None and share < len(rows):
            # The middle of each of `share` equal stretches.
            rows = rows[(2 * np.arange(share) + 1) * len(rows) // (2 * share)]
        chosen[rows[:share]] = True
    return windows[chosen]
