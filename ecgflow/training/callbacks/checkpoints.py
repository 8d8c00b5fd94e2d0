"""Saving best.ckpt and last.ckpt, so that a resumed training goes on as an unbroken one would."""

import random
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from ecgflow.errors import EcgflowError
from ecgflow.training.callbacks.plateau import is_better
from ecgflow.utils.files import atomic
from ecgflow.utils.ranks import Ranks


def write_checkpoint(checkpoint: dict[str, Any], path: Path) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        try:
            torch.save(checkpoint, file)
        except RuntimeError as error:  # On a full disk, torch hides the cause behind its own.
            raise (error.__context__ if isinstance(error.__context__, OSError) else error) from None


class RunCheckpointIO(TorchCheckpointIO):
    """Writes whole files. Resumes from what it is given, since a node may not see the run."""

    def __init__(self, resumed: dict[str, Any] | None) -> None:
        super().__init__()
        self._resumed = resumed

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        write_checkpoint(checkpoint, Path(path))

    def load_checkpoint(self, path: str | Path, *_: Any, **__: Any) -> dict[str, Any]:
        checkpoint, self._resumed = self._resumed, None
        if checkpoint is None:
            raise EcgflowError(f"Lightning asks for {path}, which is no checkpoint of this run.")
        _close_the_epoch(checkpoint["loops"]["fit_loop"])
        return checkpoint


def _close_the_epoch(loop: dict[str, Any]) -> None:
    """With max_steps, Lightning would take the saved epoch up again, and end it a second time."""
    for counts in loop["epoch_progress"].values():
        counts["completed"] = counts["processed"]
    batches = loop["epoch_loop.batch_progress"]
    batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)


class RunCheckpoints(Checkpoint):
    """Lightning's ModelCheckpoint forgets its best score in a moved run, and keeps no generators.

    Args:
        score: That of the best.ckpt which exists. After a kill, it may be ahead of last.ckpt.
    """

    def __init__(
        self, best: Path, last: Path, monitor: str, score: float | None, seed: int, ranks: Ranks
    ) -> None:
        self._best, self._last, self._monitor, self._score = best, last, monitor, score
        self._seed, self._ranks = seed, ranks
        self._resumed: dict[str, Any] = {}

    @classmethod
    def validation_in(cls, checkpoint: dict[str, Any]) -> dict[str, Any] | None:
        """The best score so far, and what it measures."""
        return checkpoint.get("callbacks", {}).get(cls.__qualname__, {}).get("validation")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._trainer, rank = trainer, self._ranks.rank
        trainer.should_stop = self._resumed.get("should_stop", False)
        if rank < len(generators := self._resumed.get("generators", [])):
            _restore_generators(generators[rank], trainer.strategy.root_device)
        elif rank:  # Or every rank would drop the same units, and add the same noise.
            _seed_generators(np.random.SeedSequence([self._seed, rank, trainer.global_step]))

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        score = float(trainer.callback_metrics[self._monitor])
        if self._ranks.on_first(lambda: is_better(self._monitor, score, self._score)):
            self._score = score
            trainer.save_checkpoint(self._best, weights_only=False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self._last, weights_only=False)

    def state_dict(self) -> dict[str, Any]:
        validation = {"monitor": self._monitor, "score": self._score}
        return {
            "validation": None if self._score is None else validation,
            "should_stop": bool(self._trainer.should_stop),
            "generators": self._ranks.to_first(_generators(self._trainer.strategy.root_device)),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed = state_dict


def _generators(device: torch.device) -> dict[str, Any]:
    numpy: Any = np.random.get_state()
    states = {
        "python": random.getstate(),
        "numpy": (numpy[0], numpy[1].tolist(), *numpy[2:]),
        "cpu": torch.get_rng_state(),
    }
    if device.type != "cpu":
        states[device.type] = torch.get_device_module(device).get_rng_state(device)
    return states


def _restore_generators(states: dict[str, Any], device: torch.device) -> None:
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])
    torch.set_rng_state(states["cpu"])
    if device.type != "cpu" and device.type in states:
        torch.get_device_module(device).set_rng_state(states[device.type], device)


def _seed_generators(entropy: np.random.SeedSequence) -> None:
    seed = int(entropy.generate_state(1)[0])
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)
