"""Using a finished run on new recordings. This needs neither Lightning nor the training data."""

from collections.abc import Iterator

import pandas as pd
from numpy.typing import ArrayLike

from ecgflow.heads.head import FittedHead
from ecgflow.inference.model import StoredModel
from ecgflow.inference.windowing import model_windows
from ecgflow.io.stream import Stream


def predicted_rows(
    model: StoredModel,
    head: FittedHead,
    stream: Stream,
    start_s: float,
    end_s: float | None,
    beats: ArrayLike | None,
) -> Iterator[pd.DataFrame]:
    """The rows of `predict`, in parts, so that a long recording takes little memory."""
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
