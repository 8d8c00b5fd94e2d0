"""What a dataset hands to the DataModule."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any, Protocol

from ecgflow.errors import EcgflowError, abridged
from ecgflow.io.source import ReadOptions
from ecgflow.registry import check_option_names
from ecgflow.tasks.base import NO_CLASS, SEPARATOR, UNREADABLE, Task


@dataclass(frozen=True, kw_only=True)
class Recording:
    """A stretch of one file, with one label, several, or one for each beat.

    Attributes:
        path: Anything that `ecgflow.read` takes.
        name: Unique within the dataset.
        subject: The person. Recordings of one subject stay on one side of a split.
        label: One of the dataset's classes, for every window.
        labels: In place of `label`, any number of them, in a dataset with `multilabel = True`.
        beats: In place of `label`, the class of each beat by its sample at the file's own rate.
            A beat with None gets no window, and still counts for its neighbours' context.
        start_s: No window starts before this.
        end_s: No window reaches past this. None is the end of the file.
        split: train, val or test, in a dataset that has an official split.
        read_options: Keywords of `ecgflow.read` that the file needs, such as `fs` and `units`.
        database: Where it was collected. The report warns if that gives a class away.
    """

    path: Path
    name: str
    subject: str
    label: str | None = None
    labels: Sequence[str] | None = None
    beats: Mapping[int, str | None] | None = field(default=None, repr=False, hash=False)
    start_s: float = 0.0
    end_s: float | None = None
    split: str | None = None
    read_options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    database: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", Path(self.path))
        has_one = self.beats is None and self.labels is None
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
        if not self.start_s >= 0 or (self.end_s is not None and not self.end_s > self.start_s):
            raise EcgflowError(
                f"{self.name} must start at 0 s or later and end after that, but runs from "
                f"{self.start_s} to {self.end_s}."
            )
        check_option_names(ReadOptions, self.read_options, f"the read_options of {self.name}")
        if self.split not in (None, "train", "val", "test"):
            raise EcgflowError(f"{self.name}'s split is train, val or test, not {self.split!r}.")


class Dataset(Protocol):
    """What a dataset's factory returns.

    It may also set `multilabel` or `simulated` to True, or `subjects_known` to False.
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
    if any(
        (recording.labels is not None) != (task.label_field == "labels") for recording in recordings
    ):
        raise EcgflowError(f"{dataset} must give `labels` if, and only if, it has `multilabel`.")
    reserved = [name for name in classes if task.names_in(name) != [name] or name == UNREADABLE]
    if reserved:
        raise EcgflowError(
            f"{dataset} must rename the class {reserved[0]!r}. Predictions use {UNREADABLE}, and "
            f"with several labels {SEPARATOR} and {NO_CLASS}."
        )
    labels = {label for recording in recordings for label in _all_labels(recording)}
    if strays := sorted(repr(label) for label in labels if label not in classes):
        raise EcgflowError(f"{dataset} has labels that are not its classes: {abridged(strays)}.")


def _all_labels(recording: Recording) -> Iterable[str | None]:
    if recording.beats is not None:
        return (label for label in recording.beats.values() if label is not None)
    return [recording.label] if recording.labels is None else recording.labels
