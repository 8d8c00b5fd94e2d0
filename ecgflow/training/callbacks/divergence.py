"""Stopping a training that has gone wrong, before it reaches a checkpoint."""

from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from ecgflow.errors import EcgflowError
from ecgflow.utils.ranks import Ranks

_BATCHES_PER_CHECK = 200


class StopOnDivergence(Callback):
    """Counts on the device and looks only now and then, so that no batch waits for it."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start_count(pl_module.device)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start_count(pl_module.device)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._all_finite &= outputs["loss"].isfinite()
        self._finite_batches += self._all_finite
        if (batch_idx + 1) % _BATCHES_PER_CHECK == 0:
            self._check(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._check(trainer, pl_module, trainer.callback_metrics.get("val_loss"))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._check(trainer, pl_module)

    def _start_count(self, device: torch.device) -> None:
        self._all_finite = torch.ones((), dtype=torch.bool, device=device)
        self._finite_batches = torch.zeros((), dtype=torch.long, device=device)

    def _check(self, trainer: Trainer, model: LightningModule, val: Tensor | None = None) -> None:
        def look() -> None:
            if problem := self._problem(trainer, model, val):
                if bar := trainer.progress_bar_callback:
                    bar.on_train_end(trainer, model)  # Or the message would run on in its line.
                raise EcgflowError(problem)

        self._ranks.on_each(look)

    def _problem(self, trainer: Trainer, model: LightningModule, val: Tensor | None) -> str | None:
        epoch, batch = trainer.current_epoch, int(self._finite_batches)
        advice = (
            "Lower model.lr, set trainer.gradient_clip_val, or scale the input in data.pipeline"
        )
        if trainer.precision == "16-mixed":
            advice += ". 16-mixed overflows more easily than bf16-mixed"
        if not self._all_finite and epoch == batch == 0:
            return (
                "The loss of the very first batch is not finite, before any learning. A step of "
                "data.pipeline or the backbone gives NaN or infinity."
            )
        if not self._all_finite:
            return f"The loss stopped being finite at batch {batch} of epoch {epoch}. {advice}."
        if not torch.stack([each.isfinite().all() for each in model.parameters()]).all():
            return f"The weights stopped being finite in epoch {epoch}. {advice}."
        if val is not None and not val.isfinite():
            return f"The validation loss is {float(val)} in epoch {epoch}. {advice}."
        return None
