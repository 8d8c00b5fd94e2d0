"""logs/metrics.csv, which the report draws."""

from pathlib import Path
from typing import Any

import pandas as pd
from pytorch_lightning import Callback, LightningModule, Trainer

from ecgflow.errors import warn
from ecgflow.utils.files import InUseError
from ecgflow.utils.tables import write_table


class EpochLog(Callback):
    """Its rows are part of the checkpoint. Lightning's CSVLogger would lose them at a kill."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows: list[dict[str, float]] = []

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._add(trainer, of_validation=True)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._add(trainer, of_validation=False)
        if trainer.is_global_zero:
            try:
                write_table(self._path, pd.DataFrame(self._rows))
            except InUseError as error:  # Watching it in a spreadsheet must not stop the training.
                error.kept.unlink()
                warn(f"{self._path} is open in another program, so it lacks this epoch for now.")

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
