"""One line of a list of recordings, before it is known to be usable."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ecgflow.io.tables import cells

_SAME_IN_REPEATS = ("subject", "split", "options")


@dataclass
class Entry:
    where: str  # For messages.
    path: Path | None
    labels: list[str]
    subject: str | None = None
    split: str | None = None
    start_s: float = 0.0
    end_s: float | None = None
    counts_samples: bool = False  # In those two, until its file has been opened.
    options: dict[str, Any] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    values: list[float] | None = None
    annotations: Path | None = None
    # These are known once its files have been opened.
    fs: float = 0.0
    duration: float = 0.0
    given_labels: set[str] = field(default_factory=set)  # Before they were mapped.
    marks: pd.DataFrame | None = None


def number_in(text: str, decimal: str) -> float | None:
    """None unless the cell holds a finite number."""
    try:
        value = cells.number(text.replace("\N{MINUS SIGN}", "-"), decimal)
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def without_repeats(entries: list[Entry], merge: bool) -> list[Entry]:
    """With `merge`, rows that differ only in their label are one recording."""
    seen: dict[object, Entry] = {}
    kept = []
    for entry in entries:
        first = entry
        if entry.path and not entry.problems:
            first = seen.setdefault((entry.path, entry.start_s, entry.end_s), entry)
        alike = all(vars(first)[key] == vars(entry)[key] for key in _SAME_IN_REPEATS)
        if first is not entry and merge and alike:
            first.labels = sorted({*first.labels, *entry.labels})
            continue
        if first is not entry:
            entry.problems.append(f"It repeats the file and the times of {first.where}.")
            if alike and first.labels != entry.labels and not entry.annotations:
                entry.problems.append(
                    "For both labels, give --data.dataset_options.multilabel true."
                )
        kept.append(entry)
    return kept
