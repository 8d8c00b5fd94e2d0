"""Choosing which of the prepared windows a run uses.

A signal is one lead of one record. Of beats, it is those of one class in that lead.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd

from ecgflow.errors import warn

Spacing = Literal["spread", "consecutive", "random"]
_SIGNAL = ["record", "lead", "label"]


def select_signals(
    signals: pd.DataFrame,
    signals_per_class: int | None,
    windows_per_class: int | Mapping[str, int] | None,
    seed: int,
    *,
    windows_per_signal: int | None = None,
    spacing: Spacing = "spread",
) -> pd.DataFrame:
    """The chosen signals, each with its `share` of its class's windows (None for all).

    Shares are equal, unless the spacing is random. Signals without a usable window take part too,
    so that one signal's content never decides what is taken from another.
    """
    if not (signals_per_class or windows_per_class or spacing == "random"):
        return signals.assign(share=windows_per_signal)  # Numbers make a great many labels.
    rng = np.random.default_rng(seed)
    if not isinstance(windows_per_class, Mapping):
        windows_per_class = dict.fromkeys(signals["label"], windows_per_class or 0)
    chosen = []
    for label, of_class in signals.sort_values(["record", "lead"]).groupby("label"):
        drawn = of_class.iloc[rng.permutation(len(of_class))[:signals_per_class]]
        drawn = drawn.assign(share=windows_per_signal)
        if signals_per_class and len(drawn) < signals_per_class:
            warn(f"{label} has {len(drawn)} signals, not the {signals_per_class} asked for.")
        if wanted := windows_per_class.get(label):
            offered = drawn["windows"].to_numpy()
            drawn["share"] = _shares(offered, wanted, windows_per_signal, spacing, rng)
            drawn = drawn[drawn["share"] > 0]
            if (count := drawn[["share", "windows"]].min(axis=1).sum()) < wanted:
                message = f"{label} gives {count} windows, not the {wanted} asked for."
                if offered.sum() > count and not windows_per_signal:
                    message += " Some signals lack their equal share. Try data.spacing random."
                warn(message)
        chosen.append(drawn)
    return pd.concat(chosen)


def _shares(
    offered: np.ndarray, wanted: int, most: int | None, spacing: Spacing, rng: np.random.Generator
) -> np.ndarray:
    if spacing == "random":
        offered = offered.clip(max=most or offered.max())
        return rng.multivariate_hypergeometric(offered, min(wanted, offered.sum()))
    share, extra = divmod(wanted, len(offered))
    return (share + (np.arange(len(offered)) < extra)).clip(max=most or wanted)


def select_windows(
    windows: pd.DataFrame, signals: pd.DataFrame, spacing: Spacing, seed: int = 0
) -> pd.DataFrame:
    """Each chosen signal's share of its windows."""
    rng = np.random.default_rng(seed)
    positions = windows.groupby(_SIGNAL, observed=True).indices
    chosen = np.zeros(len(windows), dtype=bool)
    for *signal, share in signals[[*_SIGNAL, "share"]].itertuples(index=False):
        rows = positions.get(tuple(signal), [])
        share = len(rows) if pd.isna(share) else int(share)
        if share < len(rows):
            if spacing == "spread":  # The middle of each of `share` equal stretches.
                rows = rows[(2 * np.arange(share) + 1) * len(rows) // (2 * share)]
            elif spacing == "random":
                rows = rng.permutation(rows)
        chosen[rows[:share]] = True
    return windows if chosen.all() else windows[chosen]
