"""The Lightning Trainers of the commands."""

import os
import signal
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar, TQDMProgressBar
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.io import CheckpointIO

from ecgflow.data.datamodule import ECGDataModule
from ecgflow.training.callbacks.epoch_log import EpochLog
from ecgflow.training.callbacks.progress import EpochReport, can_draw_bars
from ecgflow.training.distributed.slurm import environment_for
from ecgflow.utils.ranks import gloo_on_standard_error


class _KeepSigterm(Callback):
    """Puts back the handler that Lightning replaces.

    Lightning's is heeded only while training, and starts a collective in the middle of another.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def _put_back(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)
            if trainer.received_sigterm:
                signal.raise_signal(signal.SIGTERM)

    on_sanity_check_start = on_train_start = on_test_start = _put_back


class _ReduceTogether(Callback):
    """The first look at an epoch's scores is a collective, and a bar looks on one rank alone."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _ = trainer.callback_metrics


def training_trainer(
    arguments: dict[str, Any], own: Sequence[Callback], files: CheckpointIO, logs: Path
) -> Trainer:
    """The config's trainer, with our callbacks, logs and checkpoint files beside its own."""
    callbacks = [*as_list(arguments["callbacks"]), *own]
    loggers = []
    if arguments["logger"] is not False:
        callbacks.append(EpochLog(logs / "metrics.csv"))
        board = TensorBoardLogger(logs, "", "", default_hp_metric=False)
        loggers = [board, *as_list(arguments["logger"])]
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
        "callbacks": [_KeepSigterm(), _ReduceTogether(), *callbacks],
        "enable_progress_bar": bars,
        "logger": loggers or False,
        "plugins": [*with_environment(arguments), files],
        "default_root_dir": arguments["default_root_dir"] or logs,
        "reload_dataloaders_every_n_epochs": 0,  # They never change, and it would upset resuming.
    }
    trainer = _trainer(arguments | additions)
    # The rest of Lightning's handling of SIGTERM, for which every batch would wait for the device.
    vars(trainer.fit_loop.epoch_loop)["_broadcast_sigterm_tensor"] = lambda: None
    return trainer


def testing_trainer(arguments: dict[str, Any]) -> Trainer:
    """On the devices that `arguments` name. It writes nothing."""
    bars = [TQDMProgressBar()] if can_draw_bars() else []
    additions: dict[str, Any] = {
        "callbacks": [_KeepSigterm(), *bars],
        "enable_progress_bar": bool(bars),
        "logger": False,
        "plugins": with_environment(arguments),
        "enable_checkpointing": False,
        "default_root_dir": os.devnull,  # Under SLURM, Lightning loads any hpc_ckpt that it finds.
    }
    return _trainer(arguments | additions)


def _trainer(arguments: dict[str, Any]) -> Trainer:
    trainer = Trainer(**arguments)
    if trainer.world_size > 1:  # The ranks wait for the data in a gloo group of Lightning's own.
        connector = trainer._data_connector
        vars(connector)["prepare_data"] = gloo_on_standard_error()(connector.prepare_data)
    return trainer


def test_with(
    trainer: Trainer, callbacks: Sequence[Callback], model: LightningModule, data: ECGDataModule
) -> None:
    """On every test window, whatever limits training had."""
    trainer.callbacks.extend(callbacks)  # type: ignore[attr-defined]
    trainer.limit_test_batches = 1.0
    trainer.test(model, data, verbose=False)


def with_environment(arguments: dict[str, Any]) -> list[Any]:
    """The plug-ins that `arguments` name, and any that the job needs."""
    plugins = as_list(arguments.get("plugins"))
    return plugins + environment_for(arguments, plugins)


def as_list(setting: Any) -> list[Any]:
    if setting is None or isinstance(setting, bool):
        return []
    return list(setting) if isinstance(setting, list | tuple) else [setting]
