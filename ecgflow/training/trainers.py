"""The Lightning Trainers that train a network and evaluate it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import ProgressBar, TQDMProgressBar
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger

from ecgflow.training.callbacks import StopOnDivergence
from ecgflow.training.checkpoints import AtomicCheckpointIO
from ecgflow.training.progress import EpochReport, can_draw_bars


def training_trainer(
    arguments: dict[str, Any], checkpoints: Sequence[Callback], logs: Path
) -> Trainer:
    """The config's trainer, with our callbacks, loggers and checkpoint writer beside its own."""
    loggers = [CSVLogger(logs, "", ""), TensorBoardLogger(logs, "", "", default_hp_metric=False)]
    configured = arguments["logger"]
    callbacks = [*as_list(arguments["callbacks"]), StopOnDivergence(), *checkpoints]
    bars = arguments["enable_progress_bar"]
    if bars is not False:
        callbacks.append(EpochReport())
    has_own_bar = any(isinstance(each, ProgressBar) for each in callbacks)
    if bars is None:
        bars = can_draw_bars() or has_own_bar
    if bars and not has_own_bar:
        # Where rich is installed Lightning would use that, and our epoch lines are tqdm's.
        callbacks.insert(0, TQDMProgressBar())
    additions: dict[str, Any] = {
        "callbacks": callbacks,
        "enable_progress_bar": bars,
        "logger": configured is not False and [*loggers, *as_list(configured)],
        "plugins": [*as_list(arguments["plugins"]), AtomicCheckpointIO()],
        "default_root_dir": arguments["default_root_dir"] or logs,
    }
    return Trainer(**arguments | additions)


def evaluation_trainer(callbacks: list[Callback], like: Trainer | None = None) -> Trainer:
    """Sees every window once and in float32, whatever limits and precision training had."""
    device = like.strategy.root_device if like else None
    bars = like.progress_bar_callback is not None if like else can_draw_bars()
    # The bar comes first, so that it has closed before another callback speaks.
    callbacks = [TQDMProgressBar(), *callbacks] if bars else callbacks
    return _on_one_device(device, callbacks=callbacks, enable_progress_bar=bars)


def attribution_trainer(callback: Callback, device: torch.device | None) -> Trainer:
    """Outside inference mode, which would block the gradients."""
    return _on_one_device(
        device, callbacks=[callback], enable_progress_bar=False, inference_mode=False
    )


def _on_one_device(device: torch.device | None, **arguments: Any) -> Trainer:
    return Trainer(
        accelerator=device.type if device else "auto",
        devices=[device.index] if device and device.type == "cuda" else 1,
        logger=False,
        enable_checkpointing=False,
        **arguments,
    )


def as_list(setting: Any) -> list[Any]:
    if setting is None or isinstance(setting, bool):
        return []
    return list(setting) if isinstance(setting, list | tuple) else [setting]
