"""The callback that explains the windows of a test pass."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

from ecgflow.data.batches import Batch
from ecgflow.explain.attributor import Attribution, Attributor


class AttributionCollector(Callback):
    """Explains each window of a test pass for its class in `targets`, on the batch's device."""

    def __init__(
        self, attributor_on: Callable[[torch.device], Attributor], targets: Sequence[int]
    ) -> None:
        self._attributor_on, self._targets = attributor_on, targets
        self.found: list[Attribution] = []

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._progress = tqdm(
            desc="Explaining", total=len(self._targets), unit="window", leave=False, disable=None
        )
        self.attributor = self._attributor_on(pl_module.device)

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        for input, context in zip(batch.inputs, batch.context, strict=True):
            self.found.append(self.attributor(input, self._targets[len(self.found)], context))
            self._progress.update()

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._progress.close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        if progress := getattr(self, "_progress", None):
            progress.close()
