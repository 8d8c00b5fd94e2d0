"""What a person sees while a network trains."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pytorch_lightning import Callback, LightningModule, Trainer
from tqdm import tqdm

_REPORTED = ("train_loss", "val_loss", "val_balanced_accuracy", "val_mae", "val_r2", "val_dice")
_ANNOUNCERS = (
    "pytorch_lightning.utilities.rank_zero",
    "lightning_fabric.utilities.rank_zero",
    "lightning_fabric.utilities.seed",
    "lightning_fabric.utilities.distributed",
    "pytorch_lightning.accelerators.cuda",
    "pytorch_lightning.trainer.connectors.signal_connector",
)
_HINTS = (
    "does not have many workers",
    "than the logging interval",
    "Total length of `list` across ranks is zero",
    "LeafSpec",
)


def can_draw_bars() -> bool:
    """In a log file, a bar that redraws itself is only noise."""
    return sys.stdout.isatty() or "ipykernel" in sys.modules


class EpochReport(Callback):
    """A line for each epoch, which stays when the bars are gone."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        logged = trainer.callback_metrics
        scores = ", ".join(f"{name} {logged[name]:.3f}" for name in _REPORTED if name in logged)
        if trainer.is_global_zero:
            tqdm.write(f"Epoch {trainer.current_epoch}: {scores}", sys.stderr)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide what Lightning announces at every Trainer, and advice that does not fit our loaders."""
    with warnings.catch_warnings(), ExitStack() as restore:
        for name in _ANNOUNCERS:
            logger = logging.getLogger(name)
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        for hint in _HINTS:
            warnings.filterwarnings("ignore", f".*{hint}")
        yield
