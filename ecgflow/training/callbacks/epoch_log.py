"""logs/metrics.csv, which the report draws."""

from pathlib import Path
from typing import Any

import pandas as pd
from pytorch_lightning import Callback, LightningModule, Trainer

from ecgflow.errors import warn
from ecgflow.utils.files import InUseError, scratch_beside
from ecgflow.utils.tables import write_table


class EpochLog(Callback):
    """Its rows are part of the checkpoint. Lightning's CSVLogger would lose them at a kill."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows: list[dict[str, float]] = []
        self._is_behind = False

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._add(trainer, of_validation=True)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._add(trainer, of_validation=False)
        if not trainer.is_global_zero:
            return
        with scratch_beside(self._path) as scratch:
            write_table(scratch, pd.DataFrame(self._rows))
            try:
                scratch.replace(self._path)
                self._is_behind = False
            except PermissionError:  # Watching it in a spreadsheet must not hold up the training.
                if not self._is_behind:
                    warn(f"{self._path} is open in another program, and is updated once closed.")
                self._is_behind = True

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._is_behind:
            try:
                write_table(self._path, pd.DataFrame(self._rows))
            except InUseError as error:
                warn(f"{self._path} is still open. All epochs are in {error.kept.name} beside it.")

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self._rows}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._rows = state_dict["rows"]

    def _add(self, trainer: Trainer, of_validation: bool) -> None:
        scores = {
            name: float(value)
            for name, value in trainer.callback_metrics.items()
            if name.startswith("val_") == of_validation
        }
        self._rows.append({"epoch": trainer.current_epoch, "step": trainer.global_step, **scores})
