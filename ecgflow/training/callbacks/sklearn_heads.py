"""The callback that fits scikit-learn heads on a network's features, and scores them."""

import os
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pytorch_lightning import Trainer

from ecgflow.backbones.taps import LAST_LINEAR_INPUT, tap_names
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.window_table import with_ids
from ecgflow.errors import EcgflowError
from ecgflow.heads.fitting import Workbench, rows_of, temperature_of
from ecgflow.heads.head import FittedHead, Head, resolve_heads, taps_of
from ecgflow.heads.scoring import HeadScores
from ecgflow.heads.trial import check_protocol, try_head
from ecgflow.training.callbacks.feature_exporter import FeatureExporter
from ecgflow.training.callbacks.scorer import Scorer
from ecgflow.training.evaluation import evaluate, settled_weights
from ecgflow.training.history import History
from ecgflow.training.module import ECGModule, data_of
from ecgflow.utils.objects import Objects


class SklearnHeads(Scorer):
    """Fits estimators on the features of the training windows, and scores them in a test.

    They are fitted when training ends, and again before a test if the weights have changed. The
    network's own output is scored beside them, as the head `softmax`, or `network` where the
    task is no classification.

    Args:
        heads: As the config's `heads`: names such as "svm", or dicts with `name` and options.
            An unfitted classifier with `predict_proba`, or a regressor, may stand for a name.
        folder: Where to store the fitted heads. By default they stay in memory.
        calibrate: Fit each head's temperature on the validation split.
        seed: Of the heads' random choices. By default, that of seed_everything.
        keep_existing: Take heads in `folder` for this network's, as when resuming.
    """

    def __init__(
        self,
        heads: Any = ("svm",),
        folder: str | os.PathLike[str] | None = None,
        *,
        calibrate: bool = False,
        seed: int | None = None,
        keep_existing: bool = False,
    ) -> None:
        super().__init__({})
        self._objects = Objects()
        self._entries = self._objects.names(
            "head", heads if isinstance(heads, list | tuple) else [heads]
        )
        resolve_heads(self._entries, LAST_LINEAR_INPUT, None)  # A wrong name should fail at once.
        self._folder = None if folder is None else Path(folder).expanduser()
        self._calibrates, self._keeps_existing = calibrate, keep_existing
        self._seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        self._exporter: FeatureExporter | None = None
        self._fitted_weights, self._are_unseen = "", False
        self._history: History | None = None  # What the heads learned from.

    @property
    def scores(self) -> dict[str, dict[str, Any]]:
        """Each head's scores in the last test, with the keys of a run's metrics.json.

        `unseen_subjects` is false where a test subject may have been in training.
        """
        if not (scores := self.results.by_head):
            raise EcgflowError(
                "The heads have no scores yet. Call trainer.test(model, data). If that spawns or "
                "forks its ranks, the scores are only in what it returns."
            )
        return {label: own | {"unseen_subjects": self._are_unseen} for label, own in scores.items()}

    @property
    def predictions(self) -> pd.DataFrame:
        """A row for each head and window of the last test, as in a run's predictions.csv."""
        return pd.concat(
            [self.results.predictions[label] for label in self.scores], ignore_index=True
        )

    @property
    def estimators(self) -> dict[str, Any]:
        """The fitted estimators, by their heads' names."""
        return {label: head.estimator for label, head in self.fitted.items() if head.tap}

    def check(
        self, model: ECGModule, data: ECGDataModule, widths: dict[str, int] | None = None
    ) -> None:
        """Try the backbone and each head on random values, so that a mistake shows early."""
        heads = self._heads_of(model)
        for head in heads:
            check_protocol(head, data.task, data.plan.split, data.subjects_known)
        widths = widths if widths is not None else model.tap_widths(taps_of(heads), data.batch_size)
        for head in heads:
            task, is_stored = data.task.for_windows("A head"), bool(self._folder)
            try_head(head, task, data.windows, widths[head.tap], is_stored)
        if self._calibrates:
            data.task.for_classes("calibrate")
            data.require_validation("calibrate")

    def fit(self, model: ECGModule, data: ECGDataModule) -> None:
        """Fit the heads now, unless they fit these weights. Every rank must call this."""
        # A model without a history is a new one, even if it has no weights to tell that by.
        if (weights := settled_weights(model, data)) == self._fitted_weights and model.history:
            return
        self.fitted, self.results, self._history = {}, HeadScores(), None
        if heads := self._heads_of(model):
            if data.windows_in("train").empty:
                raise EcgflowError(
                    "The heads are not fitted, and the data has no training windows."
                )
            with tempfile.TemporaryDirectory() as scratch:
                exporter = self._exporter or FeatureExporter(scratch, taps_of(heads))
                exporter.export(model, data, taps_of(heads))
                self.fitted, self.results = data.ranks.on_first(
                    lambda: self._fit_on(heads, model, data, exporter.folder, Path(scratch))
                )
            self._history = History.after(None, data)
        if model.backbone_component:
            self.fitted[model.inputs.task.network_head] = self._network_head(model, data)
        self._fitted_weights = weights

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        """Share the features of the Trainer's FeatureExporter, if it has one."""
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        earlier = callbacks[: callbacks.index(self)]
        found = (c for c in [*reversed(earlier), *callbacks] if isinstance(c, FeatureExporter))
        self._exporter = self._exporter or next(found, None)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Check the heads."""
        self.check(pl_module, data_of(trainer))
        if self._exporter:
            self._exporter.add_taps(taps_of(self._heads_of(pl_module)))

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Fit the heads on the weights that training ended on."""
        self.fit(pl_module, data_of(trainer))

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Fit the heads on the weights that are tested."""
        self.fit(pl_module, data := data_of(trainer))
        if history := pl_module.history or self._history:
            pl_module.history = history.with_subjects_of(self._history)
        self._are_unseen = History.are_unseen(pl_module.history, data)

    def _heads_of(self, model: ECGModule) -> list[Head]:
        return resolve_heads(self._entries, tap_names(model.backbone)[0], model.inputs.task)

    def _fit_on(
        self,
        heads: Sequence[Head],
        model: ECGModule,
        data: ECGDataModule,
        features: Path,
        scratch: Path,
    ) -> tuple[dict[str, FittedHead], HeadScores]:
        split = cache(lambda: with_ids(data.windows))
        folder, task = self._folder or scratch, model.inputs.task.for_windows("A head")
        bench = Workbench(task, features, folder, lambda ids: rows_of(split(), ids), self._seed)
        if self._folder:
            estimators = bench.fit_and_store(
                heads, self._keeps_existing and not self._fitted_weights
            )
        else:
            estimators = {head.label: bench.fit(head) for head in heads}
        fitted, results = {}, HeadScores()
        for head in heads:
            fitted[head.label] = bench.finished(head, estimators[head.label], self._calibrates)
            results.add_details(head, estimators[head.label], bench)
        return fitted, results

    def _network_head(self, model: ECGModule, data: ECGDataModule) -> FittedHead:
        task = model.inputs.task
        plain, parts = FittedHead(task), []
        if not self._calibrates:
            return plain
        data.require_validation("calibrate")
        evaluate(model, data, "val", [], lambda out: parts.append(plain.outputs(out.logits, {})))
        targets = data.targets_of(data.windows_in("val"))
        found = data.ranks.on_first(
            lambda: temperature_of(task.network_head, task, np.concatenate(parts), targets)
        )
        return FittedHead(task, temperature=found)
