"""Saving best.ckpt and last.ckpt."""

from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from ecgflow.files import atomic


class AtomicCheckpointIO(TorchCheckpointIO):
    """Renames within the checkpoint's folder, so that a kill never leaves half a file."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        with atomic(Path(path)) as scratch:
            torch.save(checkpoint, scratch)


class RunCheckpoint(ModelCheckpoint):
    """Keeps the epoch with the best `monitor` in `path`, or else the latest.

    A class of its own, so that its state never clashes with a ModelCheckpoint in the config.
    """

    def __init__(self, path: Path, monitor: str | None = None) -> None:
        super().__init__(
            path.parent,
            path.stem,
            monitor=monitor,
            mode="min" if monitor is None or monitor.endswith("loss") else "max",
            save_on_train_epoch_end=monitor is None,
            enable_version_counter=False,
        )
