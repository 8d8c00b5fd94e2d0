"""Lowering the learning rate, or stopping, once validation brings no better score."""

import logging
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.trainer.states import TrainerFn

from ecgflow.metrics.names import lower_is_better

_log = logging.getLogger(__name__)

_PLATEAU_VALIDATIONS, _PLATEAU_FACTOR = 3, 0.5


def is_better(monitor: str, score: float, best: float | None) -> bool:
    return best is None or (score < best if lower_is_better(monitor) else score > best)


class OnPlateau(Callback):
    """Counts the validations since the best. Then it lowers the rate, or stops the training.

    Lightning would step a plateau scheduler after the epoch's checkpoint, and a resume miss that.
    """

    def __init__(self, monitor: str, lowers_rate: bool, patience: int | None) -> None:
        self._monitor, self._lowers_rate, self._patience = monitor, lowers_rate, patience
        self._best: float | None = None
        self._waited = 0

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking or trainer.state.fn != TrainerFn.FITTING:
            return
        score = float(trainer.callback_metrics[self._monitor])
        if is_better(self._monitor, score, self._best):
            self._best, self._waited = score, 0
            return
        self._waited += 1
        if self._lowers_rate and self._waited % _PLATEAU_VALIDATIONS == 0:
            for group in trainer.optimizers[0].param_groups:
                group["lr"] *= _PLATEAU_FACTOR
        if self._patience and self._waited >= self._patience:
            _log.info(
                "Stopping: %d validation(s) brought no better %s", self._waited, self._monitor
            )
            trainer.should_stop = True

    def state_dict(self) -> dict[str, Any]:
        return {"best": self._best, "waited": self._waited}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._best, self._waited = state_dict["best"], state_dict["waited"]
