"""Using a finished run on new recordings. This needs neither Lightning nor the training data."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from ecgflow.heads.head import FittedHead
from ecgflow.inference.model import StoredModel
from ecgflow.inference.windowing import check_request, model_leads, model_windows
from ecgflow.io.record import Record
from ecgflow.io.stream import Stream
from ecgflow.runs.pretrained import run_named


class TrainedRun:
    """A finished run, as `ecgflow.load` and `ecgflow.fit` return it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._folder = run_named(path)
        self._model = StoredModel(self._folder)

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def classes(self) -> list[str]:
        return list(self._model.description.classes)

    @property
    def heads(self) -> list[str]:
        """The names that `predict` takes as `head`. The first is its default."""
        return list(self._model.heads)

    @property
    def metrics(self) -> dict[str, Any]:
        """The content of metrics.json."""
        return self._folder.read_metrics()

    def predict(
        self,
        record: Record | str | os.PathLike[str],
        *,
        head: str | None = None,
        lead: str | None = None,
        start_s: float = 0.0,
        end_s: float | None = None,
        beats: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """One row for each whole window: `record, start_s, end_s, predicted, p_<class>...`.

        A beat model gives one row for each beat, with its `sample` as the last column.

        Args:
            record: A recording at any rate, or a path, which is then read bit by bit.
            head: By default the config's first head, or else `softmax`.
            lead: For a one-lead model. By default, the lead it was trained on, or else the first.
            start_s: Where the first window starts.
            end_s: No window reaches past this.
            beats: For a beat model, the beats' samples at the record's own rate. By default it
                finds them.
        """
        run, fitted = self._model.description, self._model.head(head)
        check_request(run, lead, start_s, end_s, has_beats=beats is not None)
        recording = record if isinstance(record, Record) else Path(record).expanduser()
        stream = model_leads(run, recording, lead)
        rows = predicted_rows(self._model, fitted, stream, start_s, end_s, beats)
        return pd.concat(rows, ignore_index=True)


def predicted_rows(
    model: StoredModel,
    head: FittedHead,
    stream: Stream,
    start_s: float,
    end_s: float | None,
    beats: ArrayLike | None,
) -> Iterator[pd.DataFrame]:
    """A few at a time."""
    run = model.description
    for windows in model_windows(run, stream, start_s, end_s, beats):
        probabilities = model.probabilities(windows.signals, windows.context, windows.usable, head)
        yield pd.DataFrame(
            {
                "record": stream.name,
                "start_s": windows.starts / windows.fs,
                "end_s": (windows.starts + run.window) / windows.fs,
                **run.task.decision_columns(probabilities),
                **({} if windows.beats is None else {"sample": windows.beats}),
            }
        )


def load(run: str | os.PathLike[str]) -> TrainedRun:
    """Open a run folder, or the ready model `"beats"`. No code in a folder is ever run."""
    return TrainedRun(run)
