"""The callback that explains a network's decisions on test windows."""

import copy
import logging
import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from pytorch_lightning import Callback, Trainer

from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.samples import draw_background, spread_over_subjects, stored_windows
from ecgflow.errors import EcgflowError, require_positive
from ecgflow.explain.examples import Windows
from ecgflow.explain.folder import ExplanationFolder
from ecgflow.explain.output import LogOdds
from ecgflow.explain.session import Session
from ecgflow.explain.settings import DEFAULT_EXPLAINER
from ecgflow.training.module import ECGModule, data_of
from ecgflow.utils.components import Component
from ecgflow.utils.modes import evaluating

_log = logging.getLogger(__name__)


class Explainer(Callback):
    """After a test, explains some test windows of each class, and writes the maps to a folder.

    Each window is explained for a true class, whatever the network predicts. The folder gets
    the files that a run has in `explain/`.

    Args:
        folder: Where the maps, tables and figures go. Earlier ones there are replaced.
        explainer: A registered explainer.
        explainer_options: That explainer's options.
        windows_per_class: Test windows to explain, shared among a class's subjects.
        background: How many training windows to compare them with, or the `background.npz` of an
            earlier explanation.
        seed: Of the choice of windows, and of the explainer. By default, that of seed_everything.
        figures: Whether to draw the maps too.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        explainer: str = DEFAULT_EXPLAINER,
        explainer_options: dict[str, Any] | None = None,
        *,
        windows_per_class: int = 10,
        background: int | str | os.PathLike[str] = 64,
        seed: int | None = None,
        figures: bool = True,
    ) -> None:
        self.folder = Path(folder).expanduser()
        self._component = Component.resolve("explainer", explainer, explainer_options)
        self._given = Path(background) if isinstance(background, str | os.PathLike) else None
        self._drawn = 1 if isinstance(background, str | os.PathLike) else background
        require_positive(windows_per_class=windows_per_class, background=self._drawn)
        self._windows_per_class, self._draws_figures = windows_per_class, figures
        self._seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        self._background: Windows | None = None

    def check(self, model: ECGModule) -> None:
        """Create the explainer for a copy of the network, so that a wrong option shows early."""
        task = model.inputs.task.for_windows(f"The explainer {self._component.name}")
        trial = LogOdds(copy.deepcopy(model.backbone).cpu(), task).eval()
        background = torch.zeros(1, *model.input_shape)
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
            try:
                self._component.create(model=trial, background=background, leads=1, seed=0)
            except EcgflowError:
                raise
            except Exception:
                return  # No mistake in the settings. It is reported after training.

    def explain(self, model: ECGModule, data: ECGDataModule) -> None:
        """Write the explanation now, on the model's device. One rank alone calls this."""
        if not model.backbone_component:
            raise EcgflowError("The model has heads alone, and only a network can be explained.")
        task, folder = model.inputs.task.for_windows("An explainer"), ExplanationFolder(self.folder)
        tested = spread_over_subjects(task.by_class(data.windows_in("test")), self._seed)
        rows = tested.groupby("label", observed=True).head(self._windows_per_class).sort_index()
        background = Windows.load(self._given) if self._given else self._own_background(data)
        _log.info("Explaining %d test windows with %s", len(rows), self._component.name)
        if folder.index.is_file():
            _log.info("Once done, this replaces the maps in %s", folder.path)
        # Lightning tests in inference mode, which would block the gradients.
        with torch.inference_mode(False), torch.no_grad(), evaluating(model):
            session = Session(
                self._component,
                LogOdds(model.backbone, task),
                data.pipeline,
                background,
                fs=data.settings.fs,
                batch_size=data.batch_size,
                seed=self._seed,
                device=model.device,
            )
            batches = data.batches(data.windows.loc[rows.index], model.device)
            examples = (pair for b in batches for pair in zip(b.inputs, b.context, strict=True))
            targets = pd.Index(task.classes).get_indexer(rows["label"])
            maps = session.maps(stored_windows(data, rows), examples, targets)
        if not self._given:
            background.save(folder.background)
        folder.write(maps, session.about(data.has_beats, data.settings.context, data.simulated))
        if self._draws_figures:
            from ecgflow.explain.plots import draw_explanation

            draw_explanation(folder)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Check the explainer, and draw the background: later data may have no training split."""
        self.check(pl_module)
        if not self._given:
            self._own_background(data_of(trainer))

    def on_test_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Explain on the first rank, while the others wait."""
        data = data_of(trainer)
        data.ranks.on_first(lambda: self.explain(pl_module, data))

    def _own_background(self, data: ECGDataModule) -> Windows:
        if not data.windows_in("train").empty:
            self._background = draw_background(data, self._drawn, self._seed)
        if self._background is None:
            raise EcgflowError(
                "The data has no training windows to compare with. Give the Explainer the "
                "background.npz of an earlier explanation as `background`."
            )
        return self._background
