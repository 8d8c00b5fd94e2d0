"""Dividing windows into training, validation and test."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from ecgflow.errors import EcgflowError

SplitUnit = Literal["subject", "record", "window"]
SPLITS = ("train", "val", "test")


def assign_splits(
    table: pd.DataFrame,
    classes: Sequence[str],
    *,
    unit: SplitUnit,
    val_fraction: float,
    test_fraction: float,
    seed: int,
) -> pd.Series:
    """The split of each row. Whole units move together, and every class is on every side.

    Only names, labels and the seed decide, never the signals.
    """
    rng = np.random.default_rng(seed)
    # A unit with several labels is placed by the rarest, which is the hardest to spread.
    pairs = table[[unit, "label"]].drop_duplicates()
    pairs = pairs.assign(rarity=pairs["label"].map(pairs["label"].value_counts()))
    units = pairs.sort_values(["rarity", "label", unit]).drop_duplicates(unit)

    split_of: dict[str, str] = {}
    for label in classes:
        names = units.loc[units["label"] == label, unit].to_numpy()
        counts = _counts(label, len(names), unit, val_fraction, test_fraction)
        # Test comes first, so that it stays the same when val_fraction changes.
        sides = np.repeat(["test", "val", "train"], counts).tolist()
        split_of.update(zip(rng.permutation(names), sides, strict=True))
    return table[unit].map(split_of)


def shared_subjects(table: pd.DataFrame) -> list[str]:
    """Test subjects who are also in training or validation."""
    is_test = table["split"] == "test"
    return sorted(set(table.loc[is_test, "subject"]) & set(table.loc[~is_test, "subject"]))


def _counts(
    label: str, total: int, unit: SplitUnit, val_fraction: float, test_fraction: float
) -> tuple[int, int, int]:
    sides = 3 if val_fraction else 2
    if total < sides:
        raise EcgflowError(
            f"Class {label} has {total} {unit}(s) with usable windows, but needs at least {sides}: "
            f"one each for training{', validation' if val_fraction else ''} and test. Add {unit}s"
            + (", or set data.val_fraction to 0." if total == 2 else ".")
        )
    test = min(max(1, round(total * test_fraction)), total - sides + 1)
    val = min(max(1, round(total * val_fraction)), total - test - 1) if val_fraction else 0
    return test, val, total - test - val
