"""The one LightningDataModule."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import LightningDataModule
from pytorch_lightning.utilities import move_data_to_device
from torch.utils.data import DataLoader

from ecgflow import registry
from ecgflow.data.arrays import Arrays, unnamed_leads
from ecgflow.data.batches import (
    Batch,
    EpochOrder,
    InOrder,
    JoinedWindows,
    Loader,
    StoredWindows,
    already_collated,
)
from ecgflow.data.cohort import NOT_DRAWABLE, Cohort
from ecgflow.data.inputs import Inputs
from ecgflow.data.leaks import require_subjects_apart
from ecgflow.data.sample_targets import SampleTargets
from ecgflow.data.selection import Spacing
from ecgflow.data.splits import SplitName, SplitPlan
from ecgflow.data.store import Store
from ecgflow.data.supplies import supply_steps
from ecgflow.datasets.custom.listing import OwnFiles
from ecgflow.datasets.variations.plan import Variation
from ecgflow.errors import (
    EcgflowError,
    abridged,
    require_at_most,
    require_positive,
    require_share,
    warn,
)
from ecgflow.preprocessing.context.kinds import ContextName, checked_context
from ecgflow.preprocessing.detection.finding import detector_named
from ecgflow.preprocessing.windows import WindowSettings, lead_setting
from ecgflow.tasks.base import TaskKind
from ecgflow.tasks.per_sample import IGNORED, SampleTask
from ecgflow.transforms.pipeline import Pipeline
from ecgflow.utils.components import plain_arguments
from ecgflow.utils.files import data_root
from ecgflow.utils.objects import Objects
from ecgflow.utils.ranks import ALONE, Ranks, patient_group

if TYPE_CHECKING:
    Step = str | dict[str, Any] | torch.nn.Module
else:  # The signature is the config's schema, and a config must not name a class to import.
    Step = str | dict[str, Any]
_LIMITS = {"window": 10_000_000, "fs": 100_000, "batch_size": 10_000_000, "num_workers": 1024}


class ECGDataModule(Cohort, LightningDataModule):
    """Cuts a dataset into windows, splits them by subject, and transforms each batch on its device.

    The arguments are the config's `data` keys. `from_arrays` takes windows that are cut already.
    """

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
        pipeline: list[Step] | None = None,
        class_balance: float = 0.0,
        batch_size: int = 32,
        num_workers: int = 0,
        task: TaskKind | None = None,
        task_options: dict[str, float] | None = None,
        detector: str | None = None,
        variations: list[dict[str, Any]] | None = None,
    ) -> None:
        """
        Args:
            dataset: A registered dataset, a manifest file, or a folder with one for each class.
            dataset_options: That dataset's options.
            root: The folder of databases. By default ECGFLOW_DATA, or else the cache folder.
            fs: The rate in Hz that every record is resampled to.
            window: A window's length in samples.
            leads: `each` makes every lead a signal of its own, and `main` takes lead II or else
                the first. `pairs` takes any number of leads, two at a time. Or one lead, or a
                list to stack.
            test_leads: With `main` and leads `each` or `pairs`, every lead trains, and only lead
                II or else the first, or its pair, validates and tests.
            resample: With false, every record's samples are taken as if their rate were `fs`.
            pad: Fill up a record shorter than one window, or a beat near its record's end.
            context: What networks and heads get beside each window: rr, dominant-beat, atrial and
                beat-series for beats, and hrv and rhythm-series for any window.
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
            task: A class or numbers for each window, or a class for each sample. By default the
                dataset's own, which for your own files is classification.
            task_options: For a segmentation: tolerance_s, and shortest_s or width_s.
            detector: What finds beats for context and in predictions: qrs (the default),
                pan-tompkins, or the folder of a run like qrs.
            variations: Kinds of altered copies of the training recordings, such as re-timed or
                noisy ones. The network trains on them too.
        """
        super().__init__()
        self._objects = Objects()
        if pipeline is not None and not isinstance(pipeline, list | tuple):
            pipeline = [pipeline]
        pipeline = self._objects.names("transform", pipeline)
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        self.save_hyperparameters(plain_arguments(ECGDataModule, locals()))
        counts = windows_per_class if isinstance(windows_per_class, dict) else {}
        fewest = min(counts.values(), default=None)
        require_at_most(
            _LIMITS, window=window, fs=fs, batch_size=batch_size, num_workers=num_workers
        )
        require_positive(
            fs=fs,
            window=window,
            signals_per_class=signals_per_class,
            windows_per_class=fewest if isinstance(windows_per_class, dict) else windows_per_class,
            windows_per_signal=windows_per_signal,
            batch_size=batch_size,
        )
        if min(num_workers, seed) < 0:
            raise EcgflowError("data.num_workers and data.seed cannot be negative.")
        self.seed = seed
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
            float(fs),
            int(window),
            lead_setting(leads),
            resample,
            pad,
            checked_context(context or []),
            detector=detector_named(detector),
        )
        self.test_leads, self._class_balance = test_leads, class_balance
        self.root = data_root(root)
        self._open_dataset(os.fspath(dataset), self.hparams["dataset_options"], root, task)
        self._choose_task(task, task_options)
        self._variations = [Variation.from_entry(entry) for entry in variations or []]
        require_share("data.class_balance", class_balance)
        if class_balance:
            self.task.require_one_class(
                f"{NOT_DRAWABLE} Use model.class_balance in place of data.class_balance."
            )
        if strays := [label for label in counts if label not in self.classes]:
            warn(f"data.windows_per_class names {abridged(strays)}, which the dataset lacks.")
        if split == "subject" and getattr(self.dataset, "has_split", False):
            if isinstance(self.dataset, OwnFiles):
                require_subjects_apart(self.dataset.recordings(self.root))
            self.plan = replace(self.plan, split="official")
        by_file = getattr(self.dataset, "groups_by_file", False)
        if split == "subject" and not self.subjects_known and not by_file:
            raise EcgflowError(
                f"The dataset {dataset} does not say who each signal is from, so it cannot be "
                "split by subject. Set data.split to record, which is no score for new patients."
            )
        self._own_pipeline = Pipeline(
            self.hparams["pipeline"] or [], float(fs), *self.settings.shape
        )
        self.pipeline, self._target_task = self._own_pipeline, self.task
        self.batch_size, self._num_workers = int(batch_size), num_workers
        self._signals_per_class, self._windows_per_class = signals_per_class, windows_per_class
        self._windows_per_signal, self._spacing = windows_per_signal, spacing
        self.ranks: Ranks = ALONE
        self._keeps_other_pipeline = False  # Than the model's, whose statistics it cannot use.

    @classmethod
    def from_arrays(
        cls, x: Any, y: Any = None, *, subjects: Any = None, fs: float, **keys: Any
    ) -> Self:
        """A DataModule of windows that are in memory.

        Args:
            x: [windows, leads, samples] or [windows, samples], in mV.
            y: A label of any type for each window. Multi-label data has a list or set of labels
                for each, or a column of 0 and 1 for each class. Without `y`, all windows are
                for `Trainer.predict`. With `task="regression"`, a number for each window, or a
                column of them for each target.
            subjects: Who each window is from. Without it, a person may be in both training and
                test, and the results say so.
            fs: The sampling rate in Hz.
            keys: Other arguments of the class, such as `pipeline` and `batch_size`. `leads` names
                the leads, which `predict` then looks for in a recording.
        """
        registry.check_option_names(ECGDataModule, keys, "from_arrays")
        for key in {"dataset", "dataset_options", "root", "resample", "pad", "variations"} & set(
            keys
        ):
            raise EcgflowError(f"{key} is for recordings in files, and from_arrays has windows.")
        require_positive(fs=fs)
        arrays = Arrays(x, y, subjects, float(fs), keys.get("task"))
        # The name may already find an equal one, which must then live on.
        arrays = registry.lend("dataset", arrays.name, arrays)()
        _, leads, samples = arrays.windows.shape
        names = "main" if leads == 1 else unnamed_leads(leads)
        keys = {"window": samples, "leads": names, **keys}
        if not arrays.is_labelled:
            keys["test_fraction"] = 1.0
        data = cls(arrays.name, fs=fs, **keys)
        if data.plan.trains:
            data.task.require_trainable()
            if subjects is None:
                warn(
                    "The windows have no subjects, so one person may be on several sides of the "
                    "split, and scores say nothing about new patients. Give `subjects`, or for an "
                    "estimator `groups`."
                )
        data.prepare_data()
        return data

    @property
    def inputs(self) -> Inputs:
        leads = self.settings.leads
        return Inputs(
            task=self.task,
            fs=self.settings.fs,
            window=self.settings.length,
            leads=None if leads == "each" else leads if isinstance(leads, str) else list(leads),
            resample=self.settings.resample,
            pad=self.settings.pad,
            context=list(self.settings.context),
            pipeline=self._own_pipeline.description,
        )

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self._own_pipeline.output_shape

    @property
    def hparams_initial(self) -> Any:
        """For loggers. Lightning refuses a key that the model has too, with another value."""
        logged = super().hparams_initial
        logged["data_class_balance"] = logged.pop("class_balance")
        return logged

    def targets_of(self, windows: pd.DataFrame) -> Any:
        if isinstance(task := self._target_task, SampleTask):
            return SampleTargets(windows, self.recordings, task, self.settings)
        return task.for_windows("A target").targets(windows["label"])

    def require_shares(self) -> None:
        ranks = self.ranks.count
        for split, fewest in {"train": 2 * ranks, "val": ranks, "test": ranks}.items():
            if ranks > 1 and 0 < (count := len(self.windows_in(split))) < fewest:
                raise EcgflowError(
                    f"The {split} split has {count} window(s), and {ranks} devices need {fewest}. "
                    "Use fewer devices."
                )

    def serve(self, inputs: Inputs, statistics: dict[str, Any] | None) -> None:
        """Give a model what it was trained on: its class numbers, and its fitted pipeline."""
        self._target_task, own = inputs.task, self._own_pipeline.description
        self._keeps_other_pipeline = bool(own) and own != inputs.pipeline
        if self._keeps_other_pipeline:
            self.pipeline = self._own_pipeline
            warn("The data has another pipeline than the model was trained with, and keeps it.")
            return
        is_same = own == inputs.pipeline and inputs.window == self.settings.length
        self.pipeline = self._own_pipeline if is_same else inputs.build_pipeline()
        if statistics:
            self.pipeline.load_state_dict(statistics["pipeline"])

    def serve_a_new_model(self) -> None:
        """The pipeline may hold an earlier model's statistics, which came from other windows."""
        self.pipeline, self._target_task = self._own_pipeline, self.task
        self.pipeline.is_fitted = self._keeps_other_pipeline = False

    def fit_pipeline(self) -> None:
        """Unless it is fitted. One rank sees all training windows, so steps know of no ranks.

        This waits for the first loader, because Lightning restores a checkpoint after `setup`.
        """
        if self.pipeline.is_fitted:
            return
        device = self._device
        with torch.inference_mode(False):
            batches: Iterable[Batch] = (
                self._loader(self._needed("train")) if self.pipeline.learns else []
            )
            self.ranks.on_first(
                lambda: self.pipeline.to(device).fit(lambda: (b.inputs.to(device) for b in batches))
            )
            self.ranks.share(self.pipeline)

    def batches(self, windows: pd.DataFrame, device: torch.device) -> Iterator[Batch]:
        """Transformed as for a test, without a Trainer."""
        for batch in self._loader(windows):
            yield self._transformed(move_data_to_device(batch, device), is_training=False)

    def own_turns(self, windows: pd.DataFrame, batch_size: int) -> pd.DataFrame:
        """The ranks take whole batches in turn, so their number changes no rounding."""
        return windows[np.arange(len(windows)) // batch_size % self.ranks.count == self.ranks.rank]

    def prepare_data(self) -> None:
        """Download the recordings if need be, and cut them into the window store."""
        _ = self.store, self.varied_stores
        supply_steps(self._own_pipeline, self.root, self.classes)

    def setup(self, stage: str | None = None) -> None:
        """Split the windows. The pipeline is fitted when the first loader is asked for."""
        if self.trainer and self.trainer.world_size != self.ranks.count:
            self.ranks = Ranks(patient_group()) if self.trainer.world_size > 1 else ALONE
        _ = self.windows
        self.require_shares()

    def train_dataloader(self) -> DataLoader[Batch]:
        """The training windows, in a new order at each epoch."""
        parts, weights = [(self.store, self._needed("train")), *self.varied_windows()], None
        supply_steps(self.pipeline, self.root, self._target_task.classes)
        self.fit_pipeline()
        if self._class_balance:
            targets = np.concatenate([self.targets_of(windows) for _, windows in parts])
            weights = self.task.class_weights(targets, self._class_balance)[targets]
        own = [self._stored(store, windows) for store, windows in parts]
        stored = JoinedWindows(own) if own[1:] else own[0]
        order = EpochOrder(len(stored), self.ranks, weights)
        # Batch norm cannot train on a last batch of one window.
        drop_last = len(order) % self.batch_size == 1
        return self._loader_of(stored, every_epoch=True, sampler=order, drop_last=drop_last)

    def val_dataloader(self) -> DataLoader[Batch] | list[DataLoader[Batch]]:
        """The validation windows, each on one rank. Without any, there is no loader."""
        self.fit_pipeline()
        windows = self.windows_in("val").iloc[self.ranks.rank :: self.ranks.count]
        return [] if windows.empty else self._loader(windows, every_epoch=True)

    def test_dataloader(self) -> DataLoader[Batch]:
        """The test windows, each on one rank."""
        windows, size = self._needed("test"), self.batch_size
        self.fit_pipeline()
        if len(windows) <= size * (self.ranks.count - 1):  # A rank without a batch would hang.
            size = len(windows) // self.ranks.count
        return self._loader(self.own_turns(windows, size), batch_size=size)

    def predict_dataloader(self) -> DataLoader[Batch]:
        """The test windows."""
        return self.test_dataloader()

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int = 0) -> Batch:
        """Run the pipeline on the batch's device. Augmentations act only in training."""
        model = self.trainer.lightning_module if self.trainer else None
        if getattr(model, "has_features_of_batches", bool)():
            return batch
        return self._transformed(batch, bool(self.trainer and self.trainer.training))

    def state_dict(self) -> dict[str, Any]:
        """The pipeline's statistics, once it has any."""
        return {"pipeline": dict(self.pipeline.state_dict())} if self.pipeline.is_fitted else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take the pipeline's statistics from a checkpoint."""
        if state_dict and not self._keeps_other_pipeline:
            self.pipeline.load_state_dict(state_dict["pipeline"])

    @property
    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")

    def _needed(self, split: str) -> pd.DataFrame:
        if (windows := self.windows_in(split)).empty:
            raise EcgflowError(
                f"The data has no {split} windows, since its test_fraction is "
                f"{self.plan.test_fraction:g}. Arrays without `y` are only for a trained model."
            )
        return windows

    def _transformed(self, batch: Batch, is_training: bool) -> Batch:
        # Lightning neither moves a DataModule's modules nor switches their mode.
        with torch.inference_mode(False):  # Or the moved statistics could not be loaded again.
            self.pipeline.to(batch.inputs.device).train(is_training)
        with torch.no_grad():
            if self._target_task.per_sample:
                inputs, target = self.pipeline.with_targets(batch.inputs, batch.target, IGNORED)
                return batch._replace(inputs=inputs, target=target)
            return batch._replace(inputs=self.pipeline(batch.inputs))

    def _stored(self, store: Store, windows: pd.DataFrame) -> StoredWindows:
        rows, is_labelled = windows.index.to_numpy(), getattr(self.dataset, "is_labelled", True)
        targets = self.targets_of(windows) if is_labelled else np.full(len(rows), -1)
        return StoredWindows(store.values, rows, targets)

    def _loader(self, windows: pd.DataFrame, **options: Any) -> DataLoader[Batch]:
        return self._loader_of(self._stored(self.store, windows), **options)

    def _loader_of(
        self, stored: StoredWindows | JoinedWindows, every_epoch: bool = False, **options: Any
    ) -> DataLoader[Batch]:
        options = {"batch_size": self.batch_size, "sampler": InOrder(len(stored)), **options}
        return Loader(
            stored,
            generator=torch.Generator(),
            persistent_workers=every_epoch and self._num_workers > 0,
            num_workers=self._num_workers,
            pin_memory=self._device.type == "cuda",
            collate_fn=already_collated,  # type: ignore[arg-type]
            **options,
        )
