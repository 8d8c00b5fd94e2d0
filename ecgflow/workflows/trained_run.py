"""A finished run, as Python users hold it. Only what needs Lightning imports it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from ecgflow.errors import EcgflowError
from ecgflow.inference.beats import beats_for
from ecgflow.inference.model import StoredModel
from ecgflow.inference.predictor import predicted_rows
from ecgflow.inference.windowing import model_windows, requested_leads
from ecgflow.io.record import Record
from ecgflow.runs.pretrained import require_whole, run_named
from ecgflow.utils.devices import AUTO, Device

if TYPE_CHECKING:
    from ecgflow.config.python_values import Config
    from ecgflow.data.datamodule import ECGDataModule


class TrainedRun:
    """A finished run, as `ecgflow.load` and `ecgflow.fit` return it."""

    def __init__(
        self, path: str | os.PathLike[str], objects: object = None, device: Device | None = None
    ) -> None:
        self._objects = objects  # Their names find them while they are held.
        self._folder = run_named(path)
        self._model, self._device = StoredModel(self._folder, device or "cpu"), device or AUTO

    def __fspath__(self) -> str:
        return os.fspath(self._folder.path)

    @property
    def path(self) -> Path:
        """The run folder."""
        return self._folder.path

    @property
    def classes(self) -> list[str]:
        """The names of the classes in the order of the probabilities, or those of the targets."""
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

        A beat model gives one row for each beat, with its `sample` and `time_s`, and one for each
        unreadable stretch. A regression has numbers in `predicted`, and a segmentation gives a row
        for each stretch that it finds.

        Args:
            record: A recording at any rate, or a path, which is then read bit by bit.
            head: By default the config's first head, or else the network's own output.
            lead: Use this lead alone. By default those that the model was trained on, or all.
            start_s: Where the first window starts.
            end_s: No window reaches past this.
            beats: For a beat model, the beats' samples at the record's own rate. By default it
                finds them.
        """
        run, fitted = self._model.description, self._model.head(head)
        stream = requested_leads(run, record, lead, start_s, end_s, beats is not None)
        rows = predicted_rows(self._model, fitted, stream, start_s, end_s, beats)
        return pd.concat(rows, ignore_index=True)

    def embed(
        self,
        record: Record | str | os.PathLike[str],
        *,
        tap: str | None = None,
        lead: str | None = None,
        start_s: float = 0.0,
        end_s: float | None = None,
        beats: ArrayLike | None = None,
    ) -> NDArray[np.float32]:
        """The features [windows, features], with a row for each row of `predict`.

        An unreadable window has NaN. `tap` is by default that of the default head, or else the
        backbone's first. The other arguments are those of `predict`.
        """
        run = self._model.description
        stream = requested_leads(run, record, lead, start_s, end_s, beats is not None)
        found = beats_for(run, stream, start_s, end_s, beats)
        parts = (views[0] for views in model_windows(run, stream, start_s, end_s, found))
        return np.concatenate(
            [self._model.features(p.signals, p.context, p.usable, tap) for p in parts]
        )

    def test(
        self,
        config: "Config | ECGDataModule | None" = None,
        *,
        overrides: Mapping[str, Any] | None = None,
        window_s: float | None = None,
        out: str | os.PathLike[str] | None = None,
    ) -> dict[str, Any]:
        """Do what `ecgflow test` does, and return scores in the form of `metrics`.

        Args:
            config: Other data, all of whose windows are tested: an ECGDataModule, or a file or a
                dict with a `data` section. By default, the run's own test windows.
            overrides: Dotted keys as on the command line, such as `{"data.root": "moved"}`.
            window_s: Cut a beat model's windows to this many seconds.
            out: A new folder for predictions.csv and metrics.json.
        """
        from ecgflow.config.python_values import from_python
        from ecgflow.data.datamodule import ECGDataModule
        from ecgflow.workflows.test import test_run

        given = {"data": config} if isinstance(config, ECGDataModule) else config
        layer, flags, _held = from_python(given or {}, overrides)
        return test_run(self._folder, layer if given else None, flags, window_s, out)[0]

    def explain(
        self,
        record: Record | str | os.PathLike[str] | None = None,
        *,
        explainer: str | None = None,
        options: Mapping[str, Any] | None = None,
        windows_per_class: int | None = None,
        out: str | os.PathLike[str] | None = None,
        root: str | os.PathLike[str] | None = None,
        target: str | None = None,
        lead: str | None = None,
        start_s: float = 0.0,
        end_s: float | None = None,
        beats: ArrayLike | None = None,
    ) -> Path:
        """Do what `ecgflow explain` does, and return the folder with the maps.

        Args:
            record: A recording, to be cut as in `predict`. By default, the run's test windows.
            explainer: By default the run's own.
            options: That explainer's options.
            windows_per_class: How many windows of each class to explain.
            out: A new folder. By default, one under the run's `explain/`.
            root: Where the run's recordings are, if they have moved.
            target: The class to explain in `record`. By default, what the network predicts.
        """
        from ecgflow.workflows.explain import Request, explain_recording, explain_run

        run = require_whole(self._folder, "explain")
        request = Request.of(run, explainer, options, windows_per_class, out, root, self._device)
        if record is None:
            if target or lead or start_s or end_s is not None or beats is not None:
                raise EcgflowError("target, lead, start_s, end_s and beats go with a record.")
            return explain_run(request).path
        stream = requested_leads(
            request.description, record, lead, start_s, end_s, beats is not None
        )
        name = None if target is None else str(target)
        return explain_recording(request, stream, name, start_s, end_s, beats).path

    def export(self, out: str | os.PathLike[str] | None = None, *, head: str | None = None) -> Path:
        """Do what `ecgflow export` does, and return the file: `out`, or the run's model.onnx."""
        from ecgflow.workflows.export import export_run

        return export_run(self._folder, out, head)[0]


def load(run: str | os.PathLike[str], *, device: Device | None = None) -> TrainedRun:
    """Open a run folder, or a pretrained model such as `"beats"`. No code in a folder is run.

    Args:
        run: The folder, or the model's name.
        device: Where `predict`, `embed` and `explain` run the network, such as `"cuda"`, or
            `"auto"` for the best there is. By default only `explain` leaves the CPU.
    """
    return TrainedRun(run, device=device)
