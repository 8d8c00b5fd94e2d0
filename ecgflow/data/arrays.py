"""A dataset of windows that are in memory already."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow import registry
from ecgflow.data.array_checks import (
    Labels,
    checked_labels,
    checked_numbers,
    checked_subjects,
    checked_windows,
)
from ecgflow.data.store import Store
from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError
from ecgflow.preprocessing.windows import WindowSettings
from ecgflow.tasks.kinds import task_of_dataset
from ecgflow.tasks.per_window import WindowTask

_UNLABELLED = "unlabelled"


class Arrays:
    """A subject's windows count as one record. Without subjects, each window is a record."""

    groups_by_file = True

    def __init__(self, x: Any, y: Any, subjects: Any, fs: float, task: str | None) -> None:
        if task == "segmentation":
            raise EcgflowError("A segmentation needs recordings in files, with their annotations.")
        self.windows, self.fs = checked_windows(x), fs
        count = len(self.windows)
        self.is_labelled, self.subjects_known = y is not None, subjects is not None
        self.labels = Labels(np.array([_UNLABELLED]), np.zeros(count, np.int64))
        self.task_name = task if self.is_labelled and task == "regression" else None
        if self.is_labelled:
            self.labels = (checked_numbers if self.task_name else checked_labels)(y, count)
        names = self.labels.classes  # 1.0 is the class 1.
        self.classes = [str(int(name) if names.dtype.kind == "f" else name) for name in names]
        self.multilabel = self.labels.targets.ndim > 1 and not self.task_name
        people = range(count) if subjects is None else subjects
        self._rows = pd.DataFrame(
            {
                "subject": checked_subjects(people, count),
                "label": self._task.labels(self.labels.targets),
                "digest": [_digest(window.tobytes()) for window in self.windows],
            }
        )
        content = [fs, self.subjects_known, self.classes, self._rows.to_dict("list")]
        content += [self.task_name] if self.task_name else []
        self.name = f"arrays{registry.OBJECT_MARK}{_digest(json.dumps(content).encode())[:8]}"

    def __call__(self) -> "Arrays":
        """It is its own factory, so that its name finds it while a DataModule holds it."""
        return self

    @property
    def _task(self) -> WindowTask:
        return task_of_dataset(self).for_windows("An array")

    def recordings(self, root: Path) -> list[Recording]:
        """Each has its first window's label. The store has those of all windows."""
        task, firsts = self._task, self._rows.drop_duplicates("subject")
        labels = firsts["label"].map(task.names_in) if self.multilabel else firsts["label"]
        if self.task_name:
            labels = task.targets(labels).tolist()
        return [
            Recording(
                path=Path(self.name), name=name, subject=name, **{task.label_fields[0]: label}
            )
            for name, label in zip(firsts["subject"], labels, strict=True)
        ]

    def store(self, recordings: Sequence[Recording], settings: WindowSettings) -> Store:
        if settings.context:
            raise EcgflowError(
                "Arrays have no recording around them for a context. Set data.context to []."
            )
        if (settings.shape, settings.fs) != (self.windows.shape[1:], self.fs):
            raise EcgflowError(
                f"The arrays hold windows of the shape {self.windows.shape[1:]} at {self.fs:g} Hz, "
                f"but the settings ask for {settings.shape} at {settings.fs:g} Hz. Arrays are "
                "not cut or resampled."
            )
        rows = self._rows[self._rows["subject"].isin([each.name for each in recordings])]
        lead = "+".join(settings.named_leads or ["ECG"])
        rows = rows.assign(record=rows["subject"], lead=lead)
        of_a_signal = ["record", "subject", "label", "lead"]
        store = Store()
        store.values, store.key, store.short_records = _Values(self.windows), self.name, []
        store.table = rows[of_a_signal].astype("category").assign(start=rows.index)
        counts = rows.groupby(of_a_signal).size().reset_index(name="windows")
        store.signals = counts.assign(unreadable=0)
        digests = rows.groupby("record")["digest"].sum()
        store.fingerprints = {name: _digest(text.encode()) for name, text in digests.items()}
        store.rates = dict.fromkeys(digests.index, self.fs)
        store.main_leads = dict.fromkeys(digests.index, lead)
        store.copies = self._copies(rows) if self.subjects_known else []
        return store

    def _copies(self, rows: pd.DataFrame) -> list[list[str]]:
        """Flat lines are all alike, and no copies."""
        rows = rows[rows.duplicated("digest", keep=False)]
        rows = rows[np.ptp(self.windows[rows.index], axis=2).any(1)]
        pairs = zip(
            rows.groupby("digest")["record"].transform("first"), rows["record"], strict=True
        )
        return sorted([first, other] for first, other in set(pairs) if first != other)


@dataclass(frozen=True)
class _Values:
    windows: NDArray[np.float32]

    def read_with_context(
        self, rows: NDArray[np.int64]
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        return self.windows[rows], np.empty((len(rows), 0), np.float32)


def unnamed_leads(count: int) -> list[str]:
    return [f"ECG{number + 1}" for number in range(count)]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
