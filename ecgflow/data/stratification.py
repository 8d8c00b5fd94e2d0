"""Placing units, such as subjects, that may each belong to several classes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

from ecgflow.errors import EcgflowError, abridged

Units = Mapping[str, Sequence[str]]  # The units of each class.

_MINOR_SHARE = 0.1
_SIDES = 3


def without_minor_members(signals: pd.DataFrame, unit: str) -> pd.DataFrame:
    """The units and labels, without a unit's classes of which it has a tenth of the usual or less.

    Otherwise one person's few stray beats could be all that tests a class.
    """
    labelled = signals["windows"] + signals["unreadable"]
    counts = labelled.groupby([signals[unit], signals["label"]]).sum()
    relative = (counts / counts.groupby("label").transform("mean")).fillna(0)
    major = (relative > _MINOR_SHARE) | (relative == relative.groupby(unit).transform("max"))
    major |= major.groupby("label").transform("sum") < _SIDES
    return counts.index[major].to_frame(index=False)


def deal_folds(units: Units, folds: int, unit: str) -> dict[str, int]:
    """Rare classes first, each unit goes to the fold that has the fewest of its class."""
    labels_of = defaultdict(list)
    for label, names in units.items():
        for name in names:
            labels_of[name].append(label)
    if len(labels_of) < folds:
        raise EcgflowError(f"{folds} folds need as many {unit}s, but there are {len(labels_of)}.")
    fold_of: dict[str, int] = {}
    counts, sizes = {label: [0] * folds for label in units}, [0] * folds
    for label in sorted(units, key=lambda label: len(units[label])):
        for name in units[label]:
            if name not in fold_of:
                *_, fold = min(zip(counts[label], sizes, range(folds), strict=True))
                fold_of[name] = fold
                sizes[fold] += 1
                for own in labels_of[name]:
                    counts[own][fold] += 1
    return fold_of


def put_every_class_on_each_side(
    split_of: dict[str, str], units: Units, sides: Sequence[str], unit: str
) -> dict[str, str]:
    """`split_of` after the fewest moves that it takes, found as an integer program."""
    lacking = [c for c, names in units.items() if {split_of[n] for n in names} != set(sides)]
    if not lacking:
        return split_of
    names = list(split_of)
    # One variable for each unit and side.
    stays = np.array([[split_of[name] == side for side in sides] for name in names], float)
    members = np.array([np.isin(names, of_class) for of_class in units.values()], float)
    one_side = sparse.kron(sparse.eye(len(names)), np.ones((1, len(sides))))
    class_on_side = sparse.kron(members, sparse.eye(len(sides)))
    constraints = [LinearConstraint(one_side, 1, 1), LinearConstraint(class_on_side, lb=1)]
    solution = milp(-stays.ravel(), constraints=constraints, integrality=1)
    if not solution.success:
        few = [
            f"{c} ({abridged(sorted(of))})"
            for c, of in units.items()
            if len(of) < _SIDES * len(sides)
        ]
        raise EcgflowError(
            f"No split by {unit} puts every class on each side ({', '.join(sides)}), because the "
            f"rare classes share their {unit}s: {'; '.join(few or lacking)}. Add {unit}s, leave a "
            "class out, or set data.val_fraction to 0."
        )
    chosen = solution.x.reshape(stays.shape).argmax(1)
    return {name: sides[side] for name, side in zip(names, chosen, strict=True)}
