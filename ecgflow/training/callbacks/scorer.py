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
from ecgflow.heads.head import FittedHead
from ecgflow.heads.scoring import HeadScores
from ecgflow.tasks.per_sample import SampleTask
from ecgflow.training.evaluation import Gatherer, Output
from ecgflow.training.events import tested_events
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
        if not pl_module.inputs.task.per_sample:
            self._held.add(Output(batch.row, **outputs))

    def on_test_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Score each head, and log its main scores, such as test_<head>_balanced_accuracy."""
        data, task = data_of(trainer), pl_module.inputs.task
        if isinstance(task, SampleTask):
            tables = tested_events(pl_module, data, task)
            self.results = data.ranks.on_first(lambda: self._scored_events(task, tables))
        else:
            data.ranks.on_each(self._finish)
            parts, self._parts = data.ranks.to_first(self._parts), []
            self.results = data.ranks.on_first(lambda: self._scored(data, parts))
        logged = {
            f"test_{label}_{metric}": own[metric]
            for label, own in self.results.by_head.items()
            for metric in task.metrics
            if own[metric] is not None
        }
        pl_module.log_dict(logged, sync_dist=True)

    def _apply(self, output: Output) -> None:
        try:
            output.require_finite("test")
        except EcgflowError as error:  # It waits until the ranks are in step.
            self._error = error
            return
        found = {n: h.outputs(output.logits, output.features) for n, h in self.fitted.items()}
        self._parts.append((output.rows.numpy(), found))

    def _finish(self) -> None:
        self._held.finish()
        if self._error:
            raise self._error

    def _scored(self, data: ECGDataModule, of_ranks: list[list[_Part]]) -> HeadScores:
        rows, answers = zip(*(part for parts in of_ranks for part in parts), strict=True)
        order = np.argsort(joined := np.concatenate(rows), kind="stable")
        windows: pd.DataFrame = with_ids(data.windows.loc[joined[order]])
        for label, head in sorted(self.fitted.items(), key=lambda item: bool(item[1].tap)):
            outputs = np.concatenate([each.pop(label) for each in answers])[order]
            table = head.task.for_windows("A head").test_rows(windows, label, outputs)
            self.results.add_test(label, head.task, table, head.temperature)
        return self.results

    def _scored_events(self, task: SampleTask, tables: list[pd.DataFrame]) -> HeadScores:
        self.results.add_test(task.network_head, task, pd.concat(tables, ignore_index=True))
        return self.results
