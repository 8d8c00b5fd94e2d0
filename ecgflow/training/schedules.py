"""Changing the learning rate as training goes on, and stopping early."""

import logging
import math
from typing import Any, Literal

from pytorch_lightning import Callback, LightningModule, Trainer

_log = logging.getLogger(__name__)

Scheduler = Literal["constant", "cosine", "one-cycle", "plateau"]
_RISING_SHARE, _FIRST_RATE = 0.3, 0.04
_PLATEAU_VALIDATIONS, _PLATEAU_FACTOR = 3, 0.5


def rate_factor(scheduler: Scheduler, progress: float) -> float:
    """The share of model.lr that cosine or one-cycle uses, from `progress` 0 to 1."""
    if scheduler == "one-cycle":
        if progress < _RISING_SHARE:
            return 1 - (1 - _FIRST_RATE) * _falling(progress / _RISING_SHARE)
        progress = (progress - _RISING_SHARE) / (1 - _RISING_SHARE)
    return _falling(min(progress, 1))


def _falling(progress: float) -> float:
    return (1 + math.cos(math.pi * progress)) / 2


def is_better(monitor: str, score: float, best: float | None) -> bool:
    return best is None or (score < best if monitor.endswith("loss") else score > best)


class OnPlateau(Callback):
    """Counts the validations since the best. Then it lowers the rate, or stops the training.

    Lightning would step a plateau scheduler after the epoch's checkpoint, and a resume miss that.
    """

    def __init__(self, monitor: str, lowers_rate: bool, patience: int | None) -> None:
        self._monitor, self._lowers_rate, self._patience = monitor, lowers_rate, patience
        self._best: float | None = None
        self._waited = 0

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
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
