"""Callbacks that carry the network's outputs to the heads, the scores and the explanations."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.utilities.exceptions import SIGTERMException
from tqdm import tqdm

from ecgflow.data.batches import Batch
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.errors import EcgflowError
from ecgflow.explain.attributor import Attribution, Attributor
from ecgflow.heads.features import save_features
from ecgflow.heads.fitting import fit_heads
from ecgflow.heads.head import FittedHead, Head


class StopOnDivergence(Callback):
    """Checks once an epoch, so that no batch waits for the device."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loss = trainer.callback_metrics.get("train_loss")
        if loss is not None and not torch.isfinite(loss):
            if bar := trainer.progress_bar_callback:
                bar.on_train_end(trainer, pl_module)  # Or the message would run on in its line.
            raise EcgflowError(
                f"The training loss became {float(loss)} in epoch {trainer.current_epoch}. "
                "Lower model.lr, or scale the input in data.pipeline."
            )


class FeatureExporter(Callback):
    """Writes each split's taps after a prediction pass."""

    def __init__(self, data: ECGDataModule, folder: Path) -> None:
        self._data, self._folder = data, folder
        self._rows: list[torch.Tensor] = []
        self._taps: dict[str, list[torch.Tensor]] = defaultdict(list)

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._rows.append(batch.row.cpu())
        for tap, features in outputs["features"].items():
            self._taps[tap].append(features.cpu())

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        windows = self._data.windows.loc[torch.cat(self._rows).numpy()]
        taps = {tap: torch.cat(parts).numpy() for tap, parts in self._taps.items()}
        for split, rows in windows.groupby("split").indices.items():
            of_split = windows.iloc[rows]
            save_features(
                self._folder / f"{split}.npz",
                of_split["window"],
                self._data.targets_of(of_split),
                {tap: features[rows] for tap, features in taps.items()},
            )


class HeadFitter(Callback):
    """Fits and saves each head on the exported training features."""

    def __init__(
        self, heads: Sequence[Head], data: ECGDataModule, features: Path, folder: Path, seed: int
    ) -> None:
        self._heads, self._data = heads, data
        self._features, self._folder, self._seed = features, folder, seed

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        subject_of = self._data.windows.set_index("window")["subject"].to_dict()
        fit_heads(self._heads, self._features, subject_of, self._folder, self._seed)


class ProbabilityCollector(Callback):
    """Gathers every head's probabilities during a test pass."""

    def __init__(self, heads: Mapping[str, FittedHead]) -> None:
        self._heads = heads
        self._parts: dict[str, list[NDArray[np.float64]]] = defaultdict(list)
        self.rows: list[int] = []

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self.rows += batch.row.tolist()
        for label, head in self._heads.items():
            self._parts[label].append(head.probabilities(**outputs))

    @property
    def probabilities(self) -> dict[str, NDArray[np.float64]]:
        return {label: np.concatenate(parts) for label, parts in self._parts.items()}


class AttributionCollector(Callback):
    """Explains each window of a test pass for its class in `targets`, on the batch's device."""

    def __init__(
        self, attributor_on: Callable[[torch.device], Attributor], targets: Sequence[int]
    ) -> None:
        self._attributor_on, self._targets = attributor_on, targets
        self.found: list[Attribution] = []

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._progress = tqdm(
            desc="Explaining", total=len(self._targets), unit="window", leave=False, disable=None
        )
        self.attributor = self._attributor_on(pl_module.device)

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        for input in batch.inputs:
            if trainer.received_sigterm:  # Lightning heeds it only while training.
                raise SIGTERMException
            self.found.append(self.attributor(input, self._targets[len(self.found)]))
            self._progress.update()

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._progress.close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        if progress := getattr(self, "_progress", None):
            progress.close()
