"""From the annotation files of a dataset to the labels of its recordings."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecgflow.datasets.annotations import checks, tables
from ecgflow.datasets.annotations.background import with_background
from ecgflow.datasets.annotations.mapping import LabelMap
from ecgflow.datasets.annotations.marks import MarkKind, Marks, until_the_next
from ecgflow.datasets.annotations.signal_files import edf_marks, wfdb_marks
from ecgflow.datasets.annotations.table_columns import TimeUnit
from ecgflow.datasets.custom.entries import Entry, number_in
from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError, require_positive, warn
from ecgflow.io.edf_reader import EdfReader
from ecgflow.io.tables import cells
from ecgflow.tasks.base import NO_CLASS, numbers_as_label

_log = logging.getLogger(__name__)

_WORDS: dict[MarkKind, str] = {"beats": "points", "rhythm": "stretches", "waves": "stretches"}


@dataclass
class Annotator:
    """The fields are options of the datasets, but for `task` and `is_published`.

    Attributes:
        is_published: A user cannot correct the files, so marks past the end only warn.
    """

    task: str | None
    marks: MarkKind | None = None
    background_s: float | None = None
    time_unit: TimeUnit | None = None
    annotation_columns: dict[str, str] | None = None
    decimal: str | None = None
    encoding: str | None = None
    is_published: bool = False

    def __post_init__(self) -> None:
        require_positive(background_s=self.background_s or None)
        if self.background_s is not None and not self.is_per_sample:
            raise EcgflowError("The option background_s is for --data.task segmentation.")

    @property
    def is_per_sample(self) -> bool:
        return self.task == "segmentation"

    @property
    def task_name(self) -> str | None:
        return "heat-map" if self.is_per_sample and self.marks == "beats" else self.task

    def read(self, entries: Sequence[Entry], rename: LabelMap) -> None:
        """Give each entry its `marks`, or its problems."""
        found = [(entry, marks) for entry in entries if (marks := self._marks_of(entry))]
        self._tables.warn_of_doubts()
        is_asked = self.marks is not None
        kind = self.marks = self.marks or self._usual_kind([marks for _, marks in found])
        for entry, marks in found:
            table = marks.of_kind(kind)
            if is_asked and kind == "rhythm" and table.empty and marks.row_word != "mark":
                table = until_the_next(marks.points, entry.duration)
            if table.empty and not marks.problems and self.background_s is None:
                hint = " If it is all background, give data.dataset_options.background_s."
                marks.problems.append(
                    f"{marks.source} has no {_WORDS[kind]} for it.{hint * self.is_per_sample}"
                )
            entry.given_labels = set(table["label"].dropna())
            entry.marks = self._checked(entry, marks, table, rename)
            entry.labels = sorted(set(entry.marks["label"].dropna()) - {NO_CLASS})
            entry.problems += [f"\n    {problem}" for problem in marks.problems]
        other: MarkKind = "rhythm" if kind == "beats" else "beats"
        if not is_asked and (unused := sum(len(marks.of_kind(other)) for _, marks in found)):
            _log.info(
                "Using the annotations' %s, and not their %s %s. For those, give "
                "--data.dataset_options.marks %s.",
                *(_WORDS[kind], f"{unused:,}", _WORDS[other], other),
            )

    def require_background(self, recordings: Sequence[Recording], classes: Sequence[str]) -> None:
        """With one class and nothing else, a network learns to call everything that class."""
        is_single = self.is_per_sample and len(classes) < 2
        if is_single and not any(NO_CLASS in each.all_labels() for each in recordings):
            raise EcgflowError(
                "No time between the marks counts as background, since the gaps are long or at the "
                "ends. If the recordings are labelled throughout, give "
                "--data.dataset_options.background_s 1000000."
            )

    def fields(self, entry: Entry, classes: Sequence[str] | None) -> dict[str, Any]:
        """The keywords of the entry's Recording. Without `classes`, every label counts."""
        assert entry.marks is not None
        table = entry.marks.assign(end=entry.marks["end"].clip(upper=entry.duration))
        table = table.assign(start=table["start"].clip(upper=entry.duration))
        if self.is_per_sample:
            own = with_background(table, classes or (), entry.duration, self.background_s)
            return {"stretches": own}
        is_used = table["label"].notna() if classes is None else table["label"].isin(classes)
        if self.marks != "beats":
            used = table.loc[is_used, ["start", "end", "label"]]
            return {"stretches": list(used.itertuples(index=False, name=None))}
        # Beats of other classes stay, or a gap in the rhythm would tell of their labels.
        samples = np.rint(table["start"].to_numpy() * entry.fs).astype(int).tolist()
        labels = np.where(is_used, table["label"], None)
        labelled = {at: label for at, label in zip(samples, labels, strict=True) if label}
        return {"beats": dict.fromkeys(samples) | labelled}

    @cached_property
    def _tables(self) -> tables.Tables:
        options = (self.annotation_columns, self.time_unit, self.decimal, self.encoding)
        return tables.Tables(*options, wants_rhythm=self.marks == "rhythm")

    def _marks_of(self, entry: Entry) -> Marks | None:
        if not (entry.path and entry.annotations and entry.duration):
            return None
        file: Path = entry.annotations
        try:
            if file.suffix.lower() in tables.ENDINGS:
                return self._tables.marks(file, entry)
            if file.suffix.lower() in EdfReader.endings:
                return edf_marks(file, entry.duration)
            return wfdb_marks(file, entry.path, entry.fs, entry.duration)
        except (EcgflowError, OSError) as error:
            entry.problems.append(str(error))
            return None

    def _usual_kind(self, found: Sequence[Marks]) -> MarkKind:
        """Waves for a segmentation. Otherwise the more numerous kind that has several labels."""
        if self.is_per_sample and any(len(marks.waves) for marks in found):
            return "waves"
        counts: dict[MarkKind, Counter[str]] = {"beats": Counter(), "rhythm": Counter()}
        for marks in found:
            for kind, own in counts.items():
                own.update(marks.of_kind(kind)["label"].value_counts().to_dict())
        fewest = 1 if self.is_per_sample else 2
        return max(counts, key=lambda kind: (len(counts[kind]) >= fewest, counts[kind].total()))

    def _checked(
        self, entry: Entry, marks: Marks, table: pd.DataFrame, rename: LabelMap
    ) -> pd.DataFrame:
        if self.is_published:
            late = checks.past_the_end(table.assign(end=0), entry.fs, entry.duration)
            if late.any():
                warn(f"{marks.source}: {late.sum():,} mark(s) past the signal's end are left out.")
            table = table[~late].assign(end=table["end"][~late].clip(upper=entry.duration))
        checks.check_times(marks, table, entry.fs, entry.duration)
        names = {label: rename(label) for label in entry.given_labels}
        if self.task == "regression":
            names = self._as_numbers(marks, table, names)
        labels = pd.Series([names.get(label) for label in table["label"]], table.index, object)
        return checks.without_overlaps(marks, table.assign(label=labels), entry.fs)

    def _as_numbers(
        self, marks: Marks, table: pd.DataFrame, names: dict[str, str | None]
    ) -> dict[str, str | None]:
        texts = {old: new for old, new in names.items() if new is not None}
        decimal = self.decimal or cells.decimal_mark([[*texts.values()]], ".", marks.source)
        numbers = {old: number_in(text, decimal) for old, text in texts.items()}
        bad = table[table["label"].isin([old for old in numbers if numbers[old] is None])]
        complaints = (f"The label must be a number, not {text[:40]!r}." for text in bad["label"])
        marks.complain(bad["row"].tolist(), complaints)
        return {old: numbers_as_label([n]) for old, n in numbers.items() if n is not None}
