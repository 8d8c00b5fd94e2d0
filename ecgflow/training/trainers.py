"""The Lightning Trainers that train a network and evaluate it."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from ecgflow.training.callbacks import StopOnDivergence
from ecgflow.training.checkpoints import AtomicCheckpointIO


def training_trainer(
    arguments: dict[str, Any], checkpoints: Sequence[Callback], logs: Path
) -> Trainer:
    """The config's trainer, with our callbacks, loggers and checkpoint writer beside its own."""
    loggers = [CSVLogger(logs, "", ""), TensorBoardLogger(logs, "", "", default_hp_metric=False)]
    configured = arguments["logger"]
    additions: dict[str, Any] = {
        "callbacks": [*as_list(arguments["callbacks"]), StopOnDivergence(), *checkpoints],
        "logger": configured is not False and [*loggers, *as_list(configured)],
        "plugins": [*as_list(arguments["plugins"]), AtomicCheckpointIO()],
        "default_root_dir": arguments["default_root_dir"] or logs,
    }
    return Trainer(**arguments | additions)


def evaluation_trainer(callbacks: list[Callback], like: Trainer | None = None) -> Trainer:
    """Sees every window once and in float32, whatever limits and precision training had."""
    device = like.strategy.root_device if like else None
    return Trainer(
        accelerator=device.type if device else "auto",
        devices=[device.index] if device and device.type == "cuda" else 1,
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=like is None or like.progress_bar_callback is not None,
    )


@contextmanager
def without_lightning_hints() -> Iterator[None]:
    """Hide advice that does not fit loaders that only copy windows, and Lightning's own noise."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not have many workers", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*than the logging interval", PossibleUserWarning)
        warnings.filterwarnings("ignore", "Total length of `list` across ranks is zero")
        warnings.filterwarnings("ignore", ".*LeafSpec", FutureWarning)
        yield


def as_list(setting: Any) -> list[Any]:
    if setting is None or isinstance(setting, bool):
        return []
    return list(setting) if isinstance(setting, list | tuple) else [setting]
