"""What an annotation file holds, whatever its format."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

MarkKind = Literal["beats", "rhythm", "waves"]
UnitIs = Literal["fixed", "stated", "assumed"]


def mark_table(start: Any = (), end: Any = (), label: Any = (), row: Any = ()) -> pd.DataFrame:
    """In order of time, in seconds. A point ends where it starts. A missing label says nothing."""
    columns = {"start": np.array(start, float), "end": np.array(end, float)}
    table = pd.DataFrame({**columns, "label": pd.Series(list(label), dtype=object)})
    table = table.assign(row=np.array(row, np.int64))
    return table.sort_values(["start", "end"], kind="stable", ignore_index=True)


@dataclass
class Marks:
    """The marks of one recording.

    Attributes:
        source: The file's name, for messages.
        row_word: What messages call a place in it.
        points: Beats, or other instants.
        stretches: Rhythms, or whatever else has a start and an end.
        waves: P, QRS and T, where the format tells those from other stretches.
        per_second: How many of the file's units of time make a second.
        unit: The name of that unit.
        unit_is: Whether it is part of the format, in a header, or taken for granted.
    """

    source: str
    row_word: str
    points: pd.DataFrame = field(default_factory=mark_table)
    stretches: pd.DataFrame = field(default_factory=mark_table)
    waves: pd.DataFrame = field(default_factory=mark_table)
    per_second: float = 1.0
    unit: str = "seconds"
    unit_is: UnitIs = "fixed"
    problems: list[str] = field(default_factory=list)

    def of_kind(self, kind: MarkKind) -> pd.DataFrame:
        if kind == "beats":
            return self.points
        return self.waves if kind == "waves" and len(self.waves) else self.stretches

    def complain(self, rows: Sequence[object], texts: Iterable[str]) -> None:
        """The rows that have one kind of fault, each with its text."""
        for row, text in zip(rows, texts, strict=False):
            self.problems.append(f"{self.source}, {self.row_word} {row}: {text}")


def until_the_next(changes: pd.DataFrame, duration: float) -> pd.DataFrame:
    """Stretches, from points that each say what holds from there on."""
    ends = np.r_[changes["start"].to_numpy()[1:], duration][: len(changes)]
    stretches = changes.assign(end=np.maximum(ends, changes["start"]))
    # One past the end stays, so that it is reported.
    return stretches[(stretches["end"] > stretches["start"]) | (stretches["start"] > duration)]
