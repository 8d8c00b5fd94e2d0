"""Using a finished run on new recordings. This needs neither Lightning nor the training data."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike, NDArray

from ecgflow.backbones.building import build_backbone
from ecgflow.backbones.taps import forward_with_taps
from ecgflow.components import Component
from ecgflow.data.windows import WHY_UNREADABLE, cut_windows
from ecgflow.errors import EcgflowError, require_positive, unknown_name, warn
from ecgflow.heads.head import SOFTMAX, FittedHead
from ecgflow.io.reading import read
from ecgflow.io.record import Record, find_leads, main_lead
from ecgflow.runs.decisions import decision_columns
from ecgflow.runs.folder import RunFolder

_log = logging.getLogger(__name__)


class TrainedRun:
    """A finished run, as `ecgflow.load` and `ecgflow.fit` return it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._folder = RunFolder(path)
        self._description = run = self._folder.read_description()
        self._pipeline = run.build_pipeline()
        component = None
        if run.backbone:
            component = Component.resolve("backbone", run.backbone, run.backbone_options)
        self._backbone = build_backbone(component, self._pipeline.output_shape, len(run.classes))
        self._folder.load_best(self._backbone.eval(), self._pipeline)
        self._heads = self._folder.load_heads(run)
        if component:
            self._heads[SOFTMAX] = FittedHead()

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def classes(self) -> list[str]:
        return list(self._description.classes)

    @property
    def heads(self) -> list[str]:
        """The names that `predict` takes as `head`. The first is its default."""
        return list(self._heads)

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
            record: A recording at any rate, or a path to read one from.
            head: By default the config's first head, or else `softmax`.
            lead: For a one-lead model. By default, the lead it was trained on, or else the first.
            start_s: Where the first window starts.
            end_s: No window reaches past this.
            beats: For a beat model, the beats' samples at the record's own rate.
        """
        run = self._description
        if head is not None and head not in self._heads:
            raise unknown_name("head", head, self._heads)
        require_positive(end_s=end_s)
        if not 0 <= start_s < float("inf"):
            raise EcgflowError(f"The start must be 0 s or later, but is {start_s}.")
        if run.simulated:
            warn("This model was trained on simulated data. It says nothing about real patients.")
        record = self._model_leads(record if isinstance(record, Record) else read(record), lead)
        samples = self._beat_samples(beats)
        windows = cut_windows(record, run.window_settings, start_s, end_s, samples)
        if not len(windows.starts):
            raise EcgflowError(
                f"{record.name} lasts {record.signal.shape[1] / record.fs:g} s, and has no whole "
                f"window of {run.window / windows.fs:g} s{' around a beat' * run.beats} from "
                f"{start_s:g} s to {'its end' if end_s is None else f'{end_s:g} s'}."
            )
        if samples is not None:
            times = samples / record.fs
            in_span = (times >= start_s) & (times < (end_s or np.inf))
            if (lost := in_span.sum() - len(windows.starts)) > 0:
                _log.info("%s: %d beat(s) are too near an end for a window", record.name, lost)
        readable = np.flatnonzero(windows.readable.all(axis=1))
        if unreadable := len(windows.starts) - len(readable):
            warn(f"{unreadable} window(s) of {record.name} are unreadable: {WHY_UNREADABLE}.")
        probabilities = np.full((len(windows.starts), len(run.classes)), np.nan)
        fitted = self._heads[head or self.heads[0]]
        for first in range(0, len(readable), run.batch_size):
            rows = readable[first : first + run.batch_size]
            probabilities[rows] = self._probabilities(windows.signals[rows], fitted)
        return pd.DataFrame(
            {
                "record": record.name,
                "start_s": windows.starts / windows.fs,
                "end_s": (windows.starts + run.window) / windows.fs,
                **decision_columns(probabilities, run.classes),
                **({} if windows.beats is None else {"sample": windows.beats}),
            }
        )

    def _beat_samples(self, beats: ArrayLike | None) -> NDArray[np.int64] | None:
        if not self._description.beats:
            if beats is not None:
                raise EcgflowError(
                    "This model classifies windows, not beats. Leave out --annotations."
                )
            return None
        if beats is None:
            raise EcgflowError(
                "This model classifies beats. Name their annotation files, as in --annotations "
                "atr, or in Python give `beats`."
            )
        samples = np.asarray(beats)
        if samples.ndim != 1 or (len(samples) and samples.dtype.kind not in "iu"):
            raise EcgflowError("beats must be a list of whole sample numbers.")
        return samples.astype(np.int64)

    def _model_leads(self, record: Record, lead: str | None) -> Record:
        settings = self._description.window_settings
        trained = settings.named_leads
        usual = main_lead(record.leads) if settings.leads == "main" else 0
        if lead is not None and trained and len(trained) > 1:
            raise EcgflowError(f"This model reads the leads {', '.join(trained)}, not one lead.")
        wanted = [lead] if lead is not None else list(trained or [record.leads[usual]])
        rows = find_leads(wanted, record.leads, record.name)
        if lead is None and not trained and len(record.leads) > 1:
            _log.info("%s: using lead %s of %s", record.name, *wanted, ", ".join(record.leads))
        return Record(record.signal[rows], record.fs, wanted, record.name)

    @torch.no_grad()
    def _probabilities(self, windows: NDArray[np.float32], head: FittedHead) -> NDArray[np.float64]:
        signal, taps = torch.from_numpy(windows), [head.tap] if head.tap else []
        outputs = forward_with_taps(self._backbone, self._pipeline(signal), taps, signal)
        return head.probabilities(*outputs)


def load(run: str | os.PathLike[str]) -> TrainedRun:
    """Open a run folder. Nothing in it is unpickled, and nothing that it names is imported."""
    return TrainedRun(run)
