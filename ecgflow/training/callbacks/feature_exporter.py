"""The callback that writes a trained network's features to files."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, Trainer

from ecgflow.backbones.taps import tap_names
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.splits import SPLITS
from ecgflow.data.window_table import in_parts_with_ids
from ecgflow.heads.features import FeatureWriter, stored_taps
from ecgflow.training.evaluation import evaluate, settled_weights
from ecgflow.training.module import ECGModule, data_of

_log = logging.getLogger(__name__)


class FeatureExporter(Callback):
    """Writes the features of every window to `train.npz`, `val.npz` and `test.npz` in a folder.

    It works when training ends, and again before a test if the weights or the data have changed.
    A file holds the arrays `window` (ids), `target`, and `tap_<name>` [windows, features].

    Args:
        folder: Where the files go. Earlier files of those names are replaced.
        taps: The layers to read. By default, the backbone's first tap. Those that a SklearnHeads
            in the same Trainer needs are added, and it fits its heads on these files.
        keep_existing: Take files that are there for this network's, as when resuming.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        taps: str | Sequence[str] | None = None,
        *,
        keep_existing: bool = False,
    ) -> None:
        self.folder = Path(folder).expanduser()
        self._taps = [taps] if isinstance(taps, str) else list(taps or [])
        self._keeps_existing = keep_existing
        self._added_taps: list[str] = []
        self._written: tuple[Any, ...] = ()

    def export(self, model: ECGModule, data: ECGDataModule, more_taps: Sequence[str] = ()) -> None:
        """Write the files now, unless they are up to date. Every rank must call this."""
        self.add_taps(more_taps)
        taps = self._taps_of(model)
        wanted = (settled_weights(model, data), data.store.key, dict(data.hparams), taps)
        if wanted != self._written:
            # After a test on other data, the same network's training features still hold.
            only_test = not data.plan.trains and wanted[:1] == self._written[:1]
            for split in ["test"] if only_test else SPLITS:
                self._export(model, data, split, taps)
        self._written = wanted

    def add_taps(self, taps: Sequence[str]) -> None:
        self._added_taps = list(dict.fromkeys([*self._added_taps, *taps]))

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Try the taps, so that a wrong name costs no training time."""
        pl_module.tap_widths(self._taps_of(pl_module), data_of(trainer).batch_size)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Export with the weights that training ended on."""
        self.export(pl_module, data_of(trainer))

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Export with the weights that are tested."""
        self.export(pl_module, data_of(trainer))

    def _taps_of(self, model: ECGModule) -> list[str]:
        model.inputs.task.for_windows("A FeatureExporter")
        return list(dict.fromkeys((self._taps or tap_names(model.backbone)[:1]) + self._added_taps))

    def _export(self, model: ECGModule, data: ECGDataModule, split: str, taps: list[str]) -> None:
        path, windows = self.folder / f"{split}.npz", data.windows_in(split)
        may_keep = self._keeps_existing and not self._written
        if may_keep and data.ranks.on_first(lambda: set(taps) <= stored_taps(path)):
            return
        if windows.empty:
            data.ranks.on_first(lambda: path.unlink(missing_ok=True))
            return
        _log.info("Exporting the features of %d %s windows", len(windows), split)
        writer = FeatureWriter(path)
        evaluate(model, data, split, taps, lambda output: writer.add(output.features))
        data.ranks.on_first(
            lambda: writer.finish(
                lambda: (part["window"].tolist() for part in in_parts_with_ids(windows)),
                data.targets_of(windows),
            )
        )
