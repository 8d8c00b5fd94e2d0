"""The callback that scores fitted heads in a test."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pytorch_lightning import Callback, Trainer

from ecgflow.data.batches import Batch
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.window_table import with_ids
from ecgflow.errors import EcgflowError
from ecgflow.heads.head import SOFTMAX, FittedHead
from ecgflow.heads.scoring import HeadScores
from ecgflow.metrics.bootstrap import METRICS
from ecgflow.training.evaluation import Gatherer, Output
from ecgflow.training.module import data_of
from ecgflow.utils.ranks import ALONE

_Part = tuple[NDArray[np.int64], dict[str, NDArray[np.float64]]]  # Rows, and each head's answers.


class Scorer(Callback):
    """Each rank applies the heads to its own batches, and the first scores them all."""

    def __init__(self, fitted: Mapping[str, FittedHead]) -> None:
        self.fitted = dict(fitted)
        self.results = HeadScores()

    def on_test_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Ask the model for the heads' taps."""
        taps = [head.tap for head in self.fitted.values() if head.tap]
        pl_module.taps = list(dict.fromkeys([*pl_module.taps, *taps]))
        self._parts: list[_Part] = []
        self._error: EcgflowError | None = None
        self._held = Gatherer(ALONE, self._apply)

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        """Keep the batch's logits and features."""
        self._held.add(Output(batch.row, **outputs))

    def on_test_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Score each head, and log test_<head>_accuracy, _balanced_accuracy and _macro_f1."""
        data = data_of(trainer)
        data.ranks.on_each(self._finish)
        parts, self._parts = data.ranks.to_first(self._parts), []
        self.results = data.ranks.on_first(lambda: self._scored(data, parts))
        scores = self.results.by_head.items()
        logged = {
            f"test_{label}_{metric}": own[metric] for label, own in scores for metric in METRICS
        }
        pl_module.log_dict(logged, sync_dist=True)

    def _apply(self, output: Output) -> None:
        try:
            output.require_finite("test")
        except EcgflowError as error:  # It waits until the ranks are in step.
            self._error = error
            return
        found = {n: h.probabilities(output.logits, output.features) for n, h in self.fitted.items()}
        self._parts.append((output.rows.numpy(), found))

    def _finish(self) -> None:
        self._held.finish()
        if self._error:
            raise self._error

    def _scored(self, data: ECGDataModule, of_ranks: list[list[_Part]]) -> HeadScores:
        rows, answers = zip(*(part for parts in of_ranks for part in parts), strict=True)
        order = np.argsort(joined := np.concatenate(rows), kind="stable")
        windows: pd.DataFrame = with_ids(data.windows.loc[joined[order]])
        for label in sorted(self.fitted, key=lambda label: label != SOFTMAX):
            head, chances = self.fitted[label], np.concatenate([a.pop(label) for a in answers])
            self.results.add_test(label, head.task, windows, chances[order], head.temperature)
        return self.results
