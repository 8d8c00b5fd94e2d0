"""The one LightningDataModule."""

import os
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from ecgflow.components import Component
from ecgflow.data.batches import Batch, StoredWindows, already_collated
from ecgflow.data.dataset import Dataset, Recording
from ecgflow.data.selection import Spacing, select_signals, select_windows
from ecgflow.data.splits import SPLITS, SplitUnit, assign_splits, require_every_class
from ecgflow.data.store import WindowSettings, WindowStore, prepare_store
from ecgflow.data.windows import WHY_UNREADABLE
from ecgflow.errors import EcgflowError, abridged, require_positive, warn
from ecgflow.files import data_root
from ecgflow.transforms.pipeline import Pipeline


class ECGDataModule(LightningDataModule):
    """Loads raw windows, and transforms each batch on its device."""

    def __init__(
        self,
        dataset: str = "arr-chf-nsr",
        dataset_options: dict[str, Any] | None = None,
        root: str | None = None,
        fs: float = 128.0,
        window: int = 500,
        leads: str | list[str] = "each",
        signals_per_class: int | None = None,
        windows_per_class: int | None = None,
        spacing: Spacing = "spread",
        split: SplitUnit = "subject",
        val_fraction: float = 0.15,
        test_fraction: float = 0.2,
        seed: int | None = None,
        pipeline: list[str | dict[str, Any]] | None = None,
        batch_size: int = 32,
        num_workers: int = 0,
    ) -> None:
        """
        Args:
            dataset: A registered dataset.
            dataset_options: That dataset's options.
            root: The folder of databases. By default ECGFLOW_DATA, or else the cache folder.
            fs: The rate in Hz that every record is resampled to.
            window: A window's length in samples.
            leads: `each` makes every lead a signal of its own. Or one lead, or a list to stack.
            signals_per_class: Draw this many signals of each class. By default, all.
            windows_per_class: Share this many windows among a class's signals. By default, all.
            spacing: Take a signal's windows evenly spread over it, or from its start.
            split: What stays together. Anything but `subject` puts people on both sides.
            val_fraction: Share of each class that picks the best epoch. With 0, the last is used.
            test_fraction: Share of each class that is held out for the score.
            seed: Seed of the selection and the split. By default, seed_everything.
            pipeline: Transforms from raw windows to the backbone's input, in order.
            batch_size: Windows in a batch.
            num_workers: Loader processes. They only read raw windows, so 0 is usually enough.
        """
        super().__init__()
        require_positive(
            fs=fs,
            window=window,
            signals_per_class=signals_per_class,
            windows_per_class=windows_per_class,
            test_fraction=test_fraction,
            batch_size=batch_size,
        )
        if not 0 <= val_fraction < 1 - test_fraction:
            raise EcgflowError(
                "val_fraction and test_fraction are shares that must leave some for training, "
                f"but are {val_fraction} and {test_fraction}."
            )
        if min(num_workers, seed or 0) < 0:
            raise EcgflowError("data.num_workers and data.seed cannot be negative.")
        if not leads:
            raise EcgflowError("data.leads must be `each` or name at least one lead.")
        self.dataset_component = Component.resolve("dataset", dataset, dataset_options)
        self.dataset: Dataset = self.dataset_component.create()
        self.root = data_root(root)
        named = (leads,) if isinstance(leads, str) else tuple(leads)
        self.settings = WindowSettings(float(fs), window, None if leads == "each" else named)
        self.pipeline = Pipeline(pipeline or [], fs, *self.settings.shape)
        self.split = split
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        self.batch_size, self._num_workers = batch_size, num_workers
        self._signals_per_class, self._windows_per_class = signals_per_class, windows_per_class
        self._spacing = spacing
        self._val_fraction, self._test_fraction = val_fraction, test_fraction
        self._pipeline_is_fitted = False

    @property
    def classes(self) -> list[str]:
        return list(self.dataset.classes)

    @property
    def simulated(self) -> bool:
        return bool(getattr(self.dataset, "simulated", False))

    @cached_property
    def recordings(self) -> list[Recording]:
        recordings = list(self.dataset.recordings(self.root))
        dataset = f"The dataset {self.dataset_component.name!r} in {self.root}"
        _check_recordings(recordings, self.classes, dataset)
        return recordings

    @cached_property
    def store(self) -> WindowStore:
        store = prepare_store(self.recordings, self.settings)
        if short := store.short_records:
            warn(f"{len(short)} record(s) are shorter than the dataset asks: {abridged(short)}.")
        if unreadable := store.signals["unreadable"].sum():
            warn(f"{unreadable} window(s) are left out: {WHY_UNREADABLE}.")
        if unused := sorted({r.name for r in self.recordings} - set(store.table["record"])):
            warn(f"{len(unused)} record(s) give no window, and are left out: {abridged(unused)}.")
        return store

    @cached_property
    def windows(self) -> pd.DataFrame:
        """The rows of the store's table that this run uses, with their `split`."""
        signals = select_signals(
            self.store.signals, self._signals_per_class, self._windows_per_class, self.seed
        )
        windows = select_windows(self.store.table, signals, self._spacing)
        split_of = assign_splits(
            windows if self.split == "window" else signals,
            self.classes,
            unit=self.split,
            val_fraction=self._val_fraction,
            test_fraction=self._test_fraction,
            seed=self.seed,
        )
        windows = windows.assign(split=windows[self.split].map(split_of))
        require_every_class(windows, self.classes, sorted(set(split_of.values())))
        return windows

    def windows_in(self, split: str) -> pd.DataFrame:
        return self.windows[self.windows["split"] == split]

    def targets_of(self, windows: pd.DataFrame) -> np.ndarray:
        return pd.Index(self.classes).get_indexer(windows["label"]).astype(np.int64)

    def prepare_data(self) -> None:
        _ = self.store

    def setup(self, stage: str) -> None:
        if stage == "fit" and not self._pipeline_is_fitted:
            device = self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
            batches = self._loader("train")
            self.pipeline.to(device).fit(lambda: (batch.inputs.to(device) for batch in batches))
            self._pipeline_is_fitted = True

    def train_dataloader(self) -> DataLoader[Batch]:
        # Batch norm cannot train on a last batch of one window.
        drop_last = len(self.windows_in("train")) % self.batch_size == 1
        return self._loader("train", shuffle=True, drop_last=drop_last)

    def val_dataloader(self) -> DataLoader[Batch] | list[DataLoader[Batch]]:
        return self._loader("val") if self._val_fraction else []

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader("test")

    def predict_dataloader(self) -> list[DataLoader[Batch]]:
        # Apart, so that test windows do not even change how a training batch is rounded.
        return [self._loader(split) for split in SPLITS if not self.windows_in(split).empty]

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        # Lightning neither moves a DataModule's modules nor switches their mode.
        self.pipeline.to(batch.inputs.device).train(bool(self.trainer and self.trainer.training))
        with torch.no_grad():
            return batch._replace(inputs=self.pipeline(batch.inputs))

    def state_dict(self) -> dict[str, Any]:
        return {"pipeline": dict(self.pipeline.state_dict())}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.pipeline.load_state_dict(state_dict["pipeline"])
        self._pipeline_is_fitted = True

    def _loader(self, split: str, **options: Any) -> DataLoader[Batch]:
        windows = self.windows_in(split)
        rows, targets = windows.index.to_numpy(), self.targets_of(windows)
        return DataLoader(
            StoredWindows(self.store.signals_file, rows, targets),
            batch_size=self.batch_size,
            num_workers=self._num_workers,
            collate_fn=already_collated,  # type: ignore[arg-type]
            **options,
        )


def _check_recordings(recordings: list[Recording], classes: Sequence[str], dataset: str) -> None:
    if len(classes) < 2 or len(set(classes)) < len(classes):
        raise EcgflowError(f"{dataset} needs two or more distinct classes, but has {classes}.")
    if not recordings:
        raise EcgflowError(f"{dataset} has no recordings.")
    if not all(isinstance(recording, Recording) for recording in recordings):
        raise EcgflowError(f"{dataset} must list ecgflow.Recording objects.")
    if repeated := [name for name, n in Counter(r.name for r in recordings).items() if n > 1]:
        raise EcgflowError(f"{dataset} repeats the recording name(s) {abridged(repeated)}.")
    if strays := sorted({repr(r.label) for r in recordings if r.label not in classes}):
        raise EcgflowError(f"{dataset} has labels that are not its classes: {abridged(strays)}.")
