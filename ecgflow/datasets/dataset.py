"""What a dataset hands to the DataModule."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any, Protocol

from ecgflow.errors import EcgflowError, abridged
from ecgflow.io.leads import is_same_lead, main_lead
from ecgflow.io.source import ReadOptions
from ecgflow.registry import check_option_names
from ecgflow.tasks.base import NO_CLASS, SEPARATOR, UNREADABLE, Task, numbers_as_label

Stretches = Sequence[tuple[float, float, str]]
_LABEL_FIELDS = ("beats", "labels", "stretches", "values", "label")


@dataclass(frozen=True, kw_only=True)
class Recording:
    """A part of one file, with its labels: for all of it, for its beats, or for stretches.

    Attributes:
        path: Anything that `ecgflow.read` takes.
        name: Unique within the dataset.
        subject: The person. Recordings of one subject stay on one side of a split.
        label: One of the dataset's classes, for every window.
        labels: In place of `label`, any number of them, in a dataset with `multilabel = True`.
        beats: In place of `label`, the class of each beat by its sample at the file's own rate.
            A beat with None gets no window, and still counts for its neighbours' context.
        stretches: In place of `label`, (start_s, end_s, label) for each labelled stretch, or a list
            of those for each lead's name. They do not overlap, and the rest is unlabelled. In a
            segmentation, the label "(none)" is the background, and a point has no length.
        values: In place of `label`, a number for each target of a regression.
        start_s: No window starts before this.
        end_s: No window reaches past this. None is the end of the file.
        split: train, val or test, in a dataset that has an official split.
        read_options: Keywords of `ecgflow.read` that the file needs, such as `fs` and `units`.
        database: Where it was collected. The report warns if that gives a class away.
        leads: Those of the file that belong to it, unless `data.leads` names some. By default, all.
    """

    path: Path
    name: str
    subject: str
    label: str | None = None
    labels: Sequence[str] | None = None
    beats: Mapping[int, str | None] | None = field(default=None, repr=False, hash=False)
    stretches: Stretches | Mapping[str, Stretches] | None = field(
        default=None, repr=False, hash=False
    )
    values: Sequence[float] | None = None
    start_s: float = 0.0
    end_s: float | None = None
    split: str | None = None
    read_options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    database: str | None = None
    leads: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", Path(self.path))
        has_one = self.label_field == "label"
        for name in ("name", "subject", *(["label"] if has_one else [])):
            if not isinstance(value := getattr(self, name), str) or not value:
                raise EcgflowError(f"The {name} of {self.path} must be text, but is {value!r}.")
        if self.labels is not None:
            if self.label or self.beats is not None or isinstance(self.labels, str):
                raise EcgflowError(f"{self.name}'s labels are a list, in place of label and beats.")
            object.__setattr__(self, "labels", tuple(sorted(self.labels, key=str)))
        if self.beats is not None:
            if self.label or not all(isinstance(sample, Integral) for sample in self.beats):
                raise EcgflowError(
                    f"{self.name} takes either a label, or beats as {{sample number: label}}."
                )
            in_order = {int(sample): self.beats[sample] for sample in sorted(self.beats)}
            object.__setattr__(self, "beats", in_order)
        self._check_later_forms()
        if not self.start_s >= 0 or (self.end_s is not None and not self.end_s > self.start_s):
            raise EcgflowError(
                f"{self.name} must start at 0 s or later and end after that, but runs from "
                f"{self.start_s} to {self.end_s}."
            )
        if self.read_options:
            check_option_names(ReadOptions, self.read_options, f"the read_options of {self.name}")
        if self.split not in (None, "train", "val", "test"):
            raise EcgflowError(f"{self.name}'s split is train, val or test, not {self.split!r}.")

    @property
    def label_field(self) -> str:
        """The one that holds its labels."""
        return next((key for key in _LABEL_FIELDS if getattr(self, key) is not None), "label")

    def stretches_of(self, leads: Sequence[str]) -> Stretches:
        """Those of a signal with these leads. Of several, the main one counts."""
        if not isinstance(self.stretches, Mapping):
            return self.stretches or ()
        lead = leads[main_lead(leads)]
        return next((own for name, own in self.stretches.items() if is_same_lead(name, lead)), ())

    def all_labels(self) -> set[str]:
        """Its classes, or its numbers as text."""
        if self.stretches is not None:
            own = self.stretches.values() if isinstance(self.stretches, Mapping) else None
            return {label for each in own or [self.stretches_of([])] for *_, label in each}
        if self.values is not None:
            return {numbers_as_label(self.values)}
        given = [*(self.beats or {}).values(), *(self.labels or ()), self.label]
        return {label for label in given if label is not None}

    def _check_later_forms(self) -> None:
        given = [key for key in _LABEL_FIELDS if getattr(self, key) is not None]
        if given[1:] and {"stretches", "values"} & set(given):
            raise EcgflowError(f"{self.name} takes one of {' and '.join(given)}.")
        try:
            if isinstance(self.stretches, Mapping):
                by_lead = {str(lead): _in_order(own) for lead, own in self.stretches.items()}
                object.__setattr__(self, "stretches", by_lead)
            elif self.stretches is not None:
                object.__setattr__(self, "stretches", _in_order(self.stretches))
            elif self.values is not None:
                object.__setattr__(self, "values", tuple(map(float, self.values)))
        except (TypeError, ValueError) as error:
            raise EcgflowError(f"The {given[0]} of {self.name} cannot be used: {error}.") from None


def _in_order(stretches: Stretches) -> Stretches:
    ordered, reached = sorted((float(a), float(b), label) for a, b, label in stretches), 0.0
    for start, end, _ in ordered:
        if not reached <= start <= end < math.inf:
            raise ValueError(f"the one from {start:g} s to {end:g} s is reversed, or overlaps")
        reached = end
    return tuple(ordered)


class Dataset(Protocol):
    """What a dataset's factory returns.

    It may also set `multilabel` or `simulated` to True, or `subjects_known` to False. Unless it
    is for classification, its `task_name` is regression, segmentation or heat-map.
    """

    @property
    def classes(self) -> Sequence[str]: ...

    def recordings(self, root: Path) -> Sequence[Recording]:
        """Every recording, fetched into the data folder `root` first if need be."""


def check_recordings(recordings: list[Recording], task: Task, dataset: str) -> None:
    classes = task.classes
    if len(set(classes)) < len(classes):
        raise EcgflowError(f"{dataset} needs distinct classes, but has {classes}.")
    if not recordings:
        raise EcgflowError(f"{dataset} has no recordings.")
    if not all(isinstance(recording, Recording) for recording in recordings):
        raise EcgflowError(f"{dataset} must list ecgflow.Recording objects.")
    if repeated := [name for name, n in Counter(r.name for r in recordings).items() if n > 1]:
        raise EcgflowError(f"{dataset} repeats the recording name(s) {abridged(repeated)}.")
    if len({recording.beats is None for recording in recordings}) > 1:
        raise EcgflowError(f"{dataset} must give beats for all of its recordings, or for none.")
    for wrong in {recording.label_field for recording in recordings} - set(task.label_fields):
        if "labels" in (wrong, *task.label_fields):
            raise EcgflowError(
                f"{dataset} must give `labels` if, and only if, it has `multilabel`."
            )
        raise EcgflowError(
            f"{dataset} must give `{task.label_fields[0]}` for {task.name}, not `{wrong}`."
        )
    reserved = [name for name in classes if name not in task.names_in(name) or name == UNREADABLE]
    if reserved:
        raise EcgflowError(
            f"{dataset} must rename the class {reserved[0]!r}. Predictions use {UNREADABLE}, and "
            f"with several labels {SEPARATOR} and {NO_CLASS}."
        )
    labels = {label for recording in recordings for label in recording.all_labels()}
    if not task.knows(labels):
        strays = sorted(repr(label) for label in labels if not task.knows([label]))
        raise EcgflowError(f"{dataset} has labels that are not its classes: {abridged(strays)}.")
