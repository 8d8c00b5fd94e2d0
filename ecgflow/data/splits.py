"""Dividing windows into training, validation and test."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ecgflow.data.stratification import (
    deal_folds,
    put_every_class_on_each_side,
    without_minor_members,
)
from ecgflow.errors import EcgflowError, abridged, require_positive, require_share, warn
from ecgflow.tasks.base import NO_CLASS, Task

SplitName = Literal["subject", "record", "window", "official"]
SPLITS = ("train", "val", "test")
_SIDE_NAMES = {"train": "training", "val": "validation", "test": "test"}
_Units = dict[str, list[str]]


@dataclass(frozen=True, kw_only=True)
class SplitPlan:
    """The config's keys of the same names."""

    split: SplitName
    val_fraction: float
    test_fraction: float
    seed: int
    val_per_class: int | None = None
    test_per_class: int | None = None
    folds: int | None = None
    fold: int = 1
    repeat: int = 1

    def __post_init__(self) -> None:
        require_positive(
            val_per_class=self.val_per_class,
            test_per_class=self.test_per_class,
            repeat=self.repeat,
        )
        require_share("test_fraction", self.test_fraction)
        if self.trains and not 0 <= self.val_fraction < 1 - self.test_fraction:
            raise EcgflowError(
                "val_fraction and test_fraction are shares that must leave some for training, "
                f"but are {self.val_fraction} and {self.test_fraction}."
            )
        if self.folds is not None and self.folds < 2:
            raise EcgflowError(f"Cross-validation needs two or more folds, not {self.folds}.")
        if not 1 <= self.fold <= (self.folds or 1):
            raise EcgflowError(f"data.fold must be from 1 to data.folds, but is {self.fold}.")

    @property
    def unit(self) -> str:
        """What stays together where the plan itself divides."""
        return "subject" if self.split == "official" else self.split

    @property
    def validates(self) -> bool:
        return bool(self.val_fraction or self.val_per_class)

    @property
    def trains(self) -> bool:
        return self.test_fraction < 1

    @property
    def tests(self) -> bool:
        return bool(self.test_fraction or self.test_per_class or self.folds)

    def assign(self, table: pd.DataFrame, task: Task) -> dict[str, str]:
        """The split of each unit in `table`, from names, labels and the seed alone."""
        units, classless = self._shuffled_units(table, task)
        if not self.folds:
            return self._hold_out(units, classless, ["test", "val"])
        fold_of = deal_folds(units | {NO_CLASS: classless}, self.folds, self.unit)
        test = {name: "test" for name, fold in fold_of.items() if fold == self.fold - 1}
        if rare := [label for label, names in units.items() if test.keys().isdisjoint(names)]:
            warn(f"Fold {self.fold} tests no {abridged(rare)}, which has too few {self.unit}s.")
        rest = {label: [n for n in names if n not in test] for label, names in units.items()}
        for names in rest.values():  # Or every fold would validate on the same few.
            np.random.default_rng([self.seed, self.repeat, self.fold]).shuffle(names)
        classless = [name for name in classless if name not in test]
        return test | self._hold_out(rest, classless, ["val"], f" outside fold {self.fold}")

    def assign_official(
        self, table: pd.DataFrame, task: Task, official: Mapping[str, str | None]
    ) -> dict[str, str]:
        """The split of each record. Folds leave the official test out, and divide the rest."""
        if lacking := [record for record, side in official.items() if side is None]:
            raise EcgflowError(
                f"The dataset has no official split for {abridged(lacking)}. Set data.split to "
                "subject."
            )
        sides = {record: str(official[record]) for record in table["record"]}
        rest = table[table["record"].map(sides) != "test"]
        if self.folds:
            sides, of_subject = {}, self.assign(rest, task)
        elif "val" in sides.values():
            return sides
        else:
            of_subject = self._hold_out(*self._shuffled_units(rest, task), ["val"])
        return sides | dict(zip(rest["record"], rest["subject"].map(of_subject), strict=True))

    def _shuffled_units(self, table: pd.DataFrame, task: Task) -> tuple[_Units, list[str]]:
        """The units of each class, which may be in several, and the units of none."""
        rng = np.random.default_rng(self.seed if self.repeat == 1 else [self.seed, self.repeat])
        members, groups = task.split_groups(table, self.unit)
        classless = set(table[self.unit]) - set(members[self.unit])
        if "windows" in members:
            members = without_minor_members(members, self.unit)
        names = {c: set(members.loc[members["label"] == c, self.unit]) for c in groups}
        units = {label: rng.permutation(sorted(own)).tolist() for label, own in names.items()}
        return units, rng.permutation(sorted(classless)).tolist()

    def _hold_out(
        self, units: _Units, classless: list[str], held_out: list[str], where: str = ""
    ) -> dict[str, str]:
        """Test comes before val, so that it stays the same when val_fraction changes."""
        held_out = [s for s in held_out if {"test": self.tests, "val": self.validates}[s]]
        split_of: dict[str, str] = {}
        # Rare classes have the least choice, so they go first.
        for label, names in sorted(units.items(), key=lambda item: len(item[1])):
            wanted = self._counts(label, len(names), held_out, where)
            placed = Counter(split_of[name] for name in names if name in split_of)
            sides = [side for side, count in wanted.items() for _ in range(count - placed[side])]
            free = [name for name in names if name not in split_of]
            split_of.update(zip(free, sides, strict=False))
        split_of = put_every_class_on_each_side(split_of, units, [*held_out, "train"], self.unit)
        sides = [s for s in held_out for _ in range(round(len(classless) * self._shares[s]))]
        return split_of | dict(zip(classless, sides + ["train"] * len(classless), strict=False))

    @property
    def _shares(self) -> dict[str, float]:
        return {"test": self.test_fraction, "val": self.val_fraction}

    def _counts(self, label: str, total: int, held_out: list[str], where: str) -> dict[str, int]:
        asked = {"test": self.test_per_class, "val": self.val_per_class}
        least = {side: asked[side] or 1 for side in held_out} | {"train": 1}
        if total < (needed := sum(least.values())):
            listing = ", ".join(f"{least[s]} for {_SIDE_NAMES[s]}" for s in SPLITS if s in least)
            fix = f"Add {self.unit}s"
            if any(asked[side] for side in held_out):
                fix += ", or lower data.val_per_class and data.test_per_class"
            elif "val" in held_out and total == needed - 1:
                fix += ", or set data.val_fraction to 0"
            raise EcgflowError(
                f"{f'Class {label}' if label else 'The data'} has {total} {self.unit}(s){where}, "
                f"but needs at least {needed}: "
                f"{listing}. {fix}."
            )
        counts, spare = dict(least), total - needed
        for side in held_out:
            if not asked[side]:
                more = min(max(0, round(total * self._shares[side]) - 1), spare)
                counts[side], spare = 1 + more, spare - more
        return counts | {"train": 1 + spare}


def require_every_class(windows: pd.DataFrame, task: Task, sides: Sequence[str]) -> None:
    for side in sides:
        present = task.members(windows.loc[windows["split"] == side, "label"]).T
        if absent := [c for c, has in zip(task.classes, present, strict=True) if not has.any()]:
            raise EcgflowError(
                f"The {side} split has no usable window of {', '.join(absent)}: its records have "
                "none, or are unreadable. Add subjects, or set another data.seed."
            )


def shared_subjects(table: pd.DataFrame) -> list[str]:
    """Test subjects who are also in training or validation."""
    is_test = table["split"] == "test"
    return sorted(set(table.loc[is_test, "subject"]) & set(table.loc[~is_test, "subject"]))
