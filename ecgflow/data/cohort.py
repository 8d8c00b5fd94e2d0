"""From a dataset to its split windows. Each step is taken when it is first needed."""

import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from ecgflow.data.arrays import Arrays
from ecgflow.data.leaks import check_copies
from ecgflow.data.selection import Spacing, select_signals, select_windows
from ecgflow.data.splits import SPLITS, SplitPlan, require_every_class
from ecgflow.data.store import Store, prepare_store
from ecgflow.data.variations import varied_stores
from ecgflow.data.window_table import tally, with_ids
from ecgflow.datasets.custom.listing import OwnFiles
from ecgflow.datasets.custom.naming import resolve_dataset
from ecgflow.datasets.dataset import Dataset, Recording, check_recordings
from ecgflow.datasets.variations.plan import Variation
from ecgflow.errors import (
    EcgflowError,
    abridged,
    unknown_name,
    warn,
)
from ecgflow.preprocessing.context.kinds import of_beats, require_beats_for
from ecgflow.preprocessing.windows import WindowSettings
from ecgflow.tasks.base import Task, TaskKind
from ecgflow.tasks.kinds import task_of_dataset
from ecgflow.utils.components import Component

_log = logging.getLogger(__name__)

NOT_DRAWABLE = "Drawing windows by class needs each to have exactly one."


class Cohort:
    """The part of ECGDataModule that knows nothing of Lightning. That sets these attributes."""

    dataset: Dataset
    dataset_component: Component
    root: Path
    task: Task
    settings: WindowSettings
    plan: SplitPlan
    seed: int
    test_leads: Literal["all", "main"]
    _signals_per_class: int | None
    _windows_per_class: int | dict[str, int] | None
    _windows_per_signal: int | None
    _spacing: Spacing
    _variations: list[Variation]

    def _open_dataset(
        self, name: str, options: dict[str, Any] | None, root: str | None, kind: TaskKind | None
    ) -> None:
        needs_beats = bool(of_beats(self.settings.context))
        component = resolve_dataset(name, options, root, needs_beats or kind == "segmentation")
        self.dataset = component.create(
            data_leads=self.settings.named_leads,
            data_task=kind,
            data_root=self.root,
            data_needs_beats=needs_beats,
        )
        if isinstance(self.dataset, OwnFiles):
            plan, settings = self.plan, self.settings
            sides = (1 + plan.validates + plan.tests) * (plan.trains and plan.unit == "subject")
            shortest_s = 0 if settings.pad else settings.length / settings.fs
            settled = self.dataset.settled_options(sides, shortest_s)
            component = replace(component, options=component.options | settled)
        self.dataset_component = component

    def _choose_task(self, kind: TaskKind | None, options: dict[str, float] | None) -> None:
        self.task = task_of_dataset(self.dataset, options)
        if kind not in (None, self.task.kind) and getattr(self.dataset, "is_labelled", True):
            raise EcgflowError(
                f"The dataset {self.dataset_component.name} is for {self.task.kind}, and the task "
                f"is {kind}. A manifest can list labels for any task."
            )
        if self.task.per_sample and (self.settings.context or not self.settings.resample):
            raise EcgflowError("A segmentation takes no data.context, and needs data.resample.")
        self.settings = replace(self.settings, covering=self.task.per_sample)

    @property
    def classes(self) -> list[str]:
        """The names of the classes or the targets, in the order of a model's outputs."""
        return list(self.task.classes)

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
    def store(self) -> Store:
        if isinstance(self.dataset, Arrays):
            return self.dataset.store(self.recordings, self.settings)
        require_beats_for(self.settings.context, self.has_beats)
        store = prepare_store(self.recordings, self.settings)
        if short := store.short_records:
            warn(f"{len(short)} record(s) are shorter than the dataset asks: {abridged(short)}.")
        if unreadable := store.signals["unreadable"].sum():
            warn(f"{unreadable} window(s) are left out: {self.settings.why_unreadable}.")
        if (lost := store.without_a_window) and self.has_beats:
            _log.info("%d beat(s) are too near an end for a window. data.pad keeps them.", lost)
        elif lost:
            warn(f"{lost} labelled stretch(es) are shorter than data.window, and are left out.")
        used = set(store.table["record"].unique())
        if unused := sorted({r.name for r in self.recordings} - used):
            warn(f"{len(unused)} record(s) give no window, and are left out: {abridged(unused)}.")
        return store

    @cached_property
    def varied_stores(self) -> list[tuple[Store, dict[str, str]]]:
        """Of each variation, with the record that each copy was made from. Folds share them."""
        if not self._variations:
            return []
        is_official = self.plan.split == "official"
        sources = [each for each in self.recordings if not (is_official and each.split == "test")]
        return varied_stores(
            self._variations, sources, self.store, self.task, self.settings, self.root, self.seed
        )

    def varied_windows(self) -> list[tuple[Store, pd.DataFrame]]:
        """Only from records that are wholly in training."""
        is_training = self.windows["split"] == "train"
        own, others = (
            set(self.windows.loc[rows, "record"].unique()) for rows in (is_training, ~is_training)
        )
        parts = [
            (store, store.table[store.table["record"].map(made_from).isin(own - others)])
            for store, made_from in self.varied_stores
        ]
        if parts:
            _log.info("variations: %d windows", sum(len(windows) for _, windows in parts))
        return parts

    @cached_property
    def selection(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The chosen signals, and their rows of the store's table."""
        if self._signals_per_class or self._windows_per_class:
            self.task.require_one_class(
                f"{NOT_DRAWABLE} Set data.windows_per_class and data.signals_per_class to null. "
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
        if not plan.trains:
            return self.on_test_leads(windows.assign(split="test"))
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
        sides = {"train", *["test"] * plan.tests, *split_of.values()} - may_lack
        require_every_class(counts, self.task, sorted(sides))
        if plan.tests and "test" not in set(counts["split"]):
            if not plan.folds:
                raise EcgflowError("The official test split has no usable window.")
            raise EcgflowError(f"Fold {plan.fold} has no usable window. Use fewer folds.")
        check_copies(self.store.copies, self.recordings, counts, plan.unit == "subject")
        return windows

    def on_test_leads(self, windows: pd.DataFrame) -> pd.DataFrame:
        """Without the windows of other leads that are not for training."""
        if self.test_leads == "all" or self.settings.leads not in ("each", "pairs"):
            return windows
        main = windows["record"].map(self.store.main_leads).to_numpy(object)
        return windows[(windows["split"] == "train") | (windows["lead"].to_numpy(object) == main)]

    @property
    def fingerprints(self) -> dict[str, str]:
        """Of each record that this run uses."""
        return {name: self.store.fingerprints[name] for name in self.windows["record"].unique()}

    def windows_in(self, split: str) -> pd.DataFrame:
        """The `record`, `subject` and `label` of each window of train, val or test.

        They are in the order of predictions. Of arrays, the index is the row of `x`.
        """
        if split not in SPLITS:
            raise unknown_name("split", split, SPLITS)
        return self.windows[self.windows["split"] == split]

    def require_validation(self, what: str) -> None:
        if self.windows_in("val").empty:
            raise EcgflowError(f"{what} needs a validation split. Set data.val_fraction above 0.")
