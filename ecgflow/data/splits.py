"""Dividing windows into training, validation and test."""

from collections import Counter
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
) -> dict[str, str]:
    """The split of each unit in `table`, from names, labels and the seed alone."""
    rng = np.random.default_rng(seed)
    units = {
        label: rng.permutation(sorted(set(table.loc[table["label"] == label, unit]))).tolist()
        for label in classes
    }
    split_of: dict[str, str] = {}
    # A unit may have several labels. Rare classes have the least choice, so they go first.
    for label in sorted(classes, key=lambda label: len(units[label])):
        counts = _counts(label, len(units[label]), unit, val_fraction, test_fraction)
        placed = Counter(split_of[name] for name in units[label] if name in split_of)
        # Test comes first, so that it stays the same when val_fraction changes.
        wanted = dict(zip(("test", "val", "train"), counts, strict=True))
        sides = [side for side, count in wanted.items() for _ in range(count - placed[side])]
        free = [name for name in units[label] if name not in split_of]
        split_of.update(zip(free, sides, strict=False))
    return split_of


def require_every_class(
    windows: pd.DataFrame, classes: Sequence[str], sides: Sequence[str]
) -> None:
    for side in sides:
        present = set(windows.loc[windows["split"] == side, "label"])
        if absent := [label for label in classes if label not in present]:
            raise EcgflowError(
                f"The {side} split has no usable window of {', '.join(absent)}: its records are "
                "unreadable, or its subjects were needed for another class. Add subjects, or set "
                "another data.seed."
            )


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
            f"Class {label} has {total} {unit}(s), but needs at least {sides}: "
            f"one each for training{', validation' if val_fraction else ''} and test. Add {unit}s"
            + (", or set data.val_fraction to 0." if total == 2 else ".")
        )
    test = min(max(1, round(total * test_fraction)), total - sides + 1)
    val = min(max(1, round(total * val_fraction)), total - test - 1) if val_fraction else 0
    return test, val, total - test - val
