"""What a dataset hands to the DataModule."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol


@dataclass(frozen=True, kw_only=True)
class Recording:
    """A labelled stretch of one file.

    Attributes:
        path: Anything that `ecgflow.read` takes.
        name: Unique within the dataset.
        subject: The person. Recordings of one subject stay on one side of a split.
        label: One of the dataset's classes.
        start_s: Where the first window starts.
        end_s: No window reaches past this. None is the end of the file.
    """

    path: Path
    name: str
    subject: str
    label: str
    start_s: float = 0.0
    end_s: float | None = None


class Dataset(Protocol):
    """A dataset that also has `simulated = True` gets its results labelled as simulated."""

    @property
    def classes(self) -> Sequence[str]: ...

    def recordings(self, root: Path) -> Sequence[Recording]:
        """Every recording, fetched into the data folder `root` first if need be."""
