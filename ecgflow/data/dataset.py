"""What a dataset hands to the DataModule."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from ecgflow.errors import EcgflowError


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

    def __post_init__(self) -> None:
        object.__setattr__(self, "path", Path(self.path))
        for field in ("name", "subject", "label"):
            if not isinstance(value := getattr(self, field), str) or not value:
                raise EcgflowError(f"The {field} of {self.path} must be text, but is {value!r}.")
        if not self.start_s >= 0 or (self.end_s is not None and not self.end_s > self.start_s):
            raise EcgflowError(
                f"{self.name} must start at 0 s or later and end after that, but runs from "
                f"{self.start_s} to {self.end_s}."
            )


class Dataset(Protocol):
    """A dataset that also has `simulated = True` gets its results labelled as simulated."""

    @property
    def classes(self) -> Sequence[str]: ...

    def recordings(self, root: Path) -> Sequence[Recording]:
        """Every recording, fetched into the data folder `root` first if need be."""
