"""The one LightningDataModule."""

import copy
import os
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from ecgflow.data.balance import class_weights, require_balance
from ecgflow.data.batches import Batch, EpochOrder, StoredWindows, already_collated
from ecgflow.data.leaks import check_copies, require_subjects_apart
from ecgflow.data.selection import Spacing, select_signals, select_windows
from ecgflow.data.splits import SPLITS, SplitName, SplitPlan, require_every_class
from ecgflow.data.store import WindowStore, prepare_store
from ecgflow.data.window_table import tally, with_ids
from ecgflow.datasets.custom.naming import resolve_dataset
from ecgflow.datasets.dataset import Dataset, Recording, check_recordings
from ecgflow.errors import EcgflowError, abridged, require_positive, warn
from ecgflow.preprocessing.context.kinds import ContextName, checked_context, require_beats_for
from ecgflow.preprocessing.windows import WindowSettings, lead_setting
from ecgflow.tasks.base import Task
from ecgflow.transforms.pipeline import Pipeline
from ecgflow.utils.files import data_root
from ecgflow.utils.ranks import ALONE, Ranks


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
        test_leads: Literal["all", "main"] = "all",
        resample: bool = True,
        pad: bool = False,
        context: list[ContextName] | None = None,
        signals_per_class: int | None = None,
        windows_per_class: int | dict[str, int] | None = None,
        windows_per_signal: int | None = None,
        spacing: Spacing = "spread",
        split: SplitName = "subject",
        val_fraction: float = 0.15,
        test_fraction: float = 0.2,
        val_per_class: int | None = None,
        test_per_class: int | None = None,
        folds: int | None = None,
        fold: int = 1,
        repeat: int = 1,
        seed: int | None = None,
        pipeline: list[str | dict[str, Any]] | None = None,
        class_balance: float = 0.0,
        batch_size: int = 32,
        num_workers: int = 0,
    ) -> None:
        """
        Args:
            dataset: A registered dataset, a manifest file, or a folder with one for each class.
            dataset_options: That dataset's options.
            root: The folder of databases. By default ECGFLOW_DATA, or else the cache folder.
            fs: The rate in Hz that every record is resampled to.
            window: A window's length in samples.
            leads: `each` makes every lead a signal of its own, and `main` takes lead II or else
                the first. Or one lead, or a list to stack.
            test_leads: With `main` and leads `each`, every lead trains, and only lead II or else
                the first validates, tests and predicts.
            resample: With false, every record's samples are taken as if their rate were `fs`.
            pad: Fill up a record shorter than one window, or a beat near its record's end.
            context: What networks and heads get beside each window: rr, dominant-beat and atrial
                for beats, and hrv for any window.
            signals_per_class: Draw this many signals of each class. By default, all.
            windows_per_class: Share this many windows among a class's signals: one number, or one
                for each class. By default, all.
            windows_per_signal: Take at most this many from a signal.
            spacing: Take windows evenly spread over each signal, from its start, or at random
                from the whole class.
            split: What stays together, or the dataset's `official` split. Anything but `subject`
                may put people on both sides.
            val_fraction: Share of each class that picks the best epoch. With 0, the last is used.
            test_fraction: Share of each class that is held out for the score.
            val_per_class: In place of val_fraction, a number of the split's units.
            test_per_class: In place of test_fraction, a number of the split's units.
            folds: In place of a held-out share, test on one of this many folds.
            fold: Which one, from 1.
            repeat: Each number gives another split of the same windows.
            seed: Seed of the selection and the split. By default, seed_everything.
            pipeline: Transforms from raw windows to the backbone's input, in order.
            class_balance: Draw rare classes more often in training: from 0, each window once an
                epoch, to 1, where all classes are equally likely.
            batch_size: Windows in a batch, on each device.
            num_workers: Loader processes. They only read raw windows, so 0 is usually enough.
        """
        super().__init__()
        counts = windows_per_class if isinstance(windows_per_class, dict) else {}
        fewest = min(counts.values(), default=None)
        require_positive(
            fs=fs,
            window=window,
            signals_per_class=signals_per_class,
            windows_per_class=fewest if isinstance(windows_per_class, dict) else windows_per_class,
            windows_per_signal=windows_per_signal,
            batch_size=batch_size,
        )
        if min(num_workers, seed or 0) < 0:
            raise EcgflowError("data.num_workers and data.seed cannot be negative.")
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        self.plan = SplitPlan(
            split=split,
            val_fraction=val_fraction,
            test_fraction=test_fraction,
            val_per_class=val_per_class,
            test_per_class=test_per_class,
            folds=folds,
            fold=fold,
            repeat=repeat,
            seed=self.seed,
        )
        self.settings = WindowSettings(
            float(fs), window, lead_setting(leads), resample, pad, checked_context(context or [])
        )
        self.test_leads, self._class_balance = test_leads, class_balance
        self.dataset_component = resolve_dataset(dataset, dataset_options, root)
        self.dataset: Dataset = self.dataset_component.create(data_leads=self.settings.named_leads)
        require_balance("data.class_balance", class_balance)
        if class_balance and self.task.multilabel:
            raise EcgflowError(
                "A window with several classes cannot be drawn for one of them. Use "
                "model.class_balance in place of data.class_balance."
            )
        if strays := [label for label in counts if label not in self.classes]:
            warn(f"data.windows_per_class names {abridged(strays)}, which the dataset lacks.")
        if split == "subject" and getattr(self.dataset, "has_split", False):
            require_subjects_apart(self.dataset.recordings(data_root(root)))
            self.plan = replace(self.plan, split="official")
        by_file = getattr(self.dataset, "groups_by_file", False)
        if split == "subject" and not self.subjects_known and not by_file:
            raise EcgflowError(
                f"The dataset {dataset} does not say who each signal is from, so it cannot be "
                "split by subject. Set data.split to record, which is no score for new patients."
            )
        self.root = data_root(root)
        self.pipeline = Pipeline(pipeline or [], fs, *self.settings.shape)
        self.batch_size, self._num_workers = batch_size, num_workers
        self._signals_per_class, self._windows_per_class = signals_per_class, windows_per_class
        self._windows_per_signal, self._spacing = windows_per_signal, spacing
        self.ranks: Ranks = ALONE
        self._tested = "test"

    @property
    def classes(self) -> list[str]:
        return list(self.dataset.classes)

    @property
    def task(self) -> Task:
        return Task(self.classes, bool(getattr(self.dataset, "multilabel", False)))

    @property
    def simulated(self) -> bool:
        return bool(getattr(self.dataset, "simulated", False))

    @property
    def subjects_known(self) -> bool:
        return bool(getattr(self.dataset, "subjects_known", True))

    @property
    def has_beats(self) -> bool:
        return self.recordings[0].beats is not None

    @cached_property
    def recordings(self) -> list[Recording]:
        recordings, component = list(self.dataset.recordings(self.root)), self.dataset_component
        dataset = f"The dataset {component.name!r} in {component.options.get('path', self.root)}"
        check_recordings(recordings, self.task, dataset)
        return recordings

    @cached_property
    def store(self) -> WindowStore:
        require_beats_for(self.settings.context, self.has_beats)
        store = prepare_store(self.recordings, self.settings)
        if short := store.short_records:
            warn(f"{len(short)} record(s) are shorter than the dataset asks: {abridged(short)}.")
        if unreadable := store.signals["unreadable"].sum():
            warn(f"{unreadable} window(s) are left out: {self.settings.why_unreadable}.")
        used = set(store.table["record"].unique())
        if unused := sorted({r.name for r in self.recordings} - used):
            warn(f"{len(unused)} record(s) give no window, and are left out: {abridged(unused)}.")
        return store

    @cached_property
    def selection(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The chosen signals, and their rows of the store's table."""
        if self.task.multilabel and (self._signals_per_class or self._windows_per_class):
            raise EcgflowError(
                "A window with several classes cannot be drawn for one of them. Set "
                "data.windows_per_class and data.signals_per_class to null. "
                "data.windows_per_signal can limit the windows."
            )
        signals = select_signals(
            self.store.signals,
            self._signals_per_class,
            self._windows_per_class,
            self.seed,
            windows_per_signal=self._windows_per_signal,
            spacing=self._spacing,
        )
        return signals, select_windows(self.store.table, signals, self._spacing, self.seed)

    @cached_property
    def windows(self) -> pd.DataFrame:
        """The rows of the store's table that this run uses, with their `split`."""
        return self.split_windows(self.plan)

    def split_windows(self, plan: SplitPlan) -> pd.DataFrame:
        signals, windows = self.selection
        unit: str = plan.split
        named = with_ids(windows) if unit == "window" else windows
        if unit == "official":
            official = {recording.name: recording.split for recording in self.recordings}
            unit, split_of = "record", plan.assign_official(signals, self.task, official)
        else:
            split_of = plan.assign(named if unit == "window" else signals, self.task)
        splits = named[unit].map(split_of).astype(pd.CategoricalDtype(SPLITS))
        windows = self.on_test_leads(windows.assign(split=splits).dropna(subset="split"))
        counts = tally(windows)
        # A test may lack a rare class where folds are pooled, or where no other split can be had.
        may_lack = {"test"} if plan.folds or plan.split == "official" else set()
        sides = {"train", "test", *split_of.values()} - may_lack
        require_every_class(counts, self.task, sorted(sides))
        if "test" not in set(counts["split"]):
            if not plan.folds:
                raise EcgflowError("The official test split has no usable window.")
            raise EcgflowError(f"Fold {plan.fold} has no usable window. Use fewer folds.")
        check_copies(self.store.copies, self.recordings, counts, plan.unit == "subject")
        return windows

    def on_test_leads(self, windows: pd.DataFrame) -> pd.DataFrame:
        """Without the windows of other leads that are not for training."""
        if self.test_leads == "all" or self.settings.leads != "each":
            return windows
        main = windows["record"].map(self.store.main_leads).to_numpy(object)
        return windows[(windows["split"] == "train") | (windows["lead"].to_numpy(object) == main)]

    @property
    def fingerprints(self) -> dict[str, str]:
        """Of each record that this run uses."""
        return {name: self.store.fingerprints[name] for name in self.windows["record"].unique()}

    def windows_in(self, split: str) -> pd.DataFrame:
        return self.windows[self.windows["split"] == split]

    def targets_of(self, windows: pd.DataFrame) -> np.ndarray:
        return self.task.targets(windows["label"])

    def fit_pipeline(self, device: torch.device) -> None:
        """On all training windows, whatever the ranks: a step's `fit` need not know of them."""
        batches = self._loader(self.windows_in("train"))
        self.pipeline.to(device).fit(lambda: (batch.inputs.to(device) for batch in batches))

    def train_dataloader(self) -> DataLoader[Batch]:
        windows, weights = self.windows_in("train"), None
        if self._class_balance:
            targets = self.targets_of(windows)
            weights = class_weights(targets, self._class_balance)[targets]
        order = EpochOrder(len(windows), self.ranks, weights)
        # Batch norm cannot train on a last batch of one window.
        return self._loader(windows, sampler=order, drop_last=len(order) % self.batch_size == 1)

    def val_dataloader(self) -> DataLoader[Batch] | list[DataLoader[Batch]]:
        """Each window goes to one rank. Lightning's own sampler would repeat some."""
        windows = self.windows_in("val").iloc[self.ranks.rank :: self.ranks.count]
        return [] if windows.empty else self._loader(windows)

    def test_dataloader(self) -> DataLoader[Batch]:
        """The ranks take whole batches in turn, so their number changes no rounding."""
        windows = self.windows_in(self._tested)
        turns = np.arange(len(windows)) // self.batch_size % self.ranks.count
        return self._loader(windows[turns == self.ranks.rank])

    def testing_on(self, split: str) -> Self:
        other = copy.copy(self)
        other._tested = split
        return other

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        # Lightning neither moves a DataModule's modules nor switches their mode.
        self.pipeline.to(batch.inputs.device).train(bool(self.trainer and self.trainer.training))
        with torch.no_grad():
            return batch._replace(inputs=self.pipeline(batch.inputs))

    def state_dict(self) -> dict[str, Any]:
        return {"pipeline": dict(self.pipeline.state_dict())}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.pipeline.load_state_dict(state_dict["pipeline"])

    def _loader(self, windows: pd.DataFrame, **options: Any) -> DataLoader[Batch]:
        rows, targets = windows.index.to_numpy(), self.targets_of(windows)
        return DataLoader(
            StoredWindows(self.store.signals_file, rows, targets),
            batch_size=self.batch_size,
            num_workers=self._num_workers,
            pin_memory=bool(self.trainer and self.trainer.strategy.root_device.type == "cuda"),
            collate_fn=already_collated,  # type: ignore[arg-type]
            **options,
        )
