"""The run folder's layout and its description, run.json."""

import itertools
import os
import shlex
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch

from ecgflow.backbones.checkpoints import load_trained
from ecgflow.backbones.taps import LAST_LINEAR_INPUT
from ecgflow.data.inputs import Inputs
from ecgflow.data.splits import SPLITS, shared_subjects
from ecgflow.data.window_table import tally
from ecgflow.errors import EcgflowError, cause_of, warn
from ecgflow.heads.fitting import Workbench, rows_of
from ecgflow.heads.head import FittedHead, Head, resolve_heads
from ecgflow.preprocessing.detection.finding import PAN_TOMPKINS
from ecgflow.preprocessing.windows import WindowSettings
from ecgflow.tasks.base import Task
from ecgflow.tasks.kinds import task_of
from ecgflow.utils.files import is_unused, remove, write_json
from ecgflow.utils.run_format import FORMAT, read_json
from ecgflow.utils.tables import read_in_parts, read_table

SPLIT_COLUMNS = ["window", "record", "subject", "label", "split"]
# The files that say which kind of study a folder holds, and list its parts.
CROSSVAL_INDEX = "crossval.json"
SWEEP_INDEX = "sweep.json"


@dataclass(frozen=True, kw_only=True)
class Description(Inputs):
    """All that it takes to rebuild a run's model, and to find and recognise its data."""

    beats: bool = False
    test_leads: Literal["all", "main"] = "all"
    backbone: str | None
    backbone_options: dict[str, Any]
    heads: list[dict[str, Any]]
    temperatures: dict[str, float] = field(default_factory=dict)  # Of a calibrated run's heads.
    dataset: str
    dataset_options: dict[str, Any]
    data_root: str | None
    simulated: bool
    subjects_known: bool = True
    split: str
    batch_size: int
    seed: int
    versions: dict[str, str]
    fingerprint: str
    record_fingerprints: dict[str, str]
    record_sources: dict[str, dict[str, Any]] = field(default_factory=dict)  # database and fs
    explain: dict[str, Any] = field(default_factory=dict)
    earlier_devices: list[dict[str, Any]] = field(default_factory=list)  # Changed at a resume.
    # Of a fine-tuned run: the parent's name, and the subjects and recordings that trained it.
    parent: dict[str, Any] | None = None
    detector: str = PAN_TOMPKINS  # A run of format 1 names none, and has this one.
    # Classes that a pretrained model gained. Their columns follow those that it had before.
    later_classes: list[str] = field(default_factory=list)

    @property
    def window_settings(self) -> WindowSettings:
        return replace(super().window_settings, detector=self.detector)

    @property
    def marks_stretches(self) -> bool:
        """Whether its rows of beats have `time_s`, and an unreadable stretch gets a row too."""
        return self.beats and self.detector != PAN_TOMPKINS

    @property
    def reads_rhythm(self) -> bool:
        """Whether it labels stretches of time by the beats around them, as the model `af` does."""
        return "rhythm-series" in self.context and not self.beats

    def seen_by_parent(self, tally: pd.DataFrame) -> list[str]:
        """The test subjects who trained a parent: by name, or by one of their recordings."""
        if not self.parent:
            return []
        tested = tally[tally["split"] == "test"]
        copies = tested["record"].map(self.record_fingerprints).isin(self.parent["fingerprints"])
        copies |= tested["record"].isin(self.parent.get("same_files", ()))
        is_seen = tested["subject"].isin(self.parent["subjects"]) | copies
        return sorted(set(tested.loc[is_seen, "subject"]))

    def shared_subjects(self, tally: pd.DataFrame) -> list[str]:
        """The test subjects who trained this run or a parent."""
        return sorted({*shared_subjects(tally), *self.seen_by_parent(tally)})

    def warn_if_simulated(self) -> None:
        if self.simulated:
            warn("This model was trained on simulated data. It says nothing about real patients.")

    def resolved_heads(self) -> list[Head]:
        return resolve_heads(self.heads, LAST_LINEAR_INPUT, self.task)

    def with_heads(self, labels: Collection[str]) -> "Description":
        return replace(self, heads=[entry for entry in self.heads if _label_of(entry) in labels])


def _label_of(entry: dict[str, Any]) -> str:
    return str(entry.get("label") or entry.get("name"))


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.config = self.path / "config.yaml"
        self.description = self.path / "run.json"
        self.best = self.path / "checkpoints" / "best.ckpt"
        self.last = self.path / "checkpoints" / "last.ckpt"
        self.split = self.path / "split.csv"
        self.features = self.path / "features"
        self.heads = self.path / "heads"
        self.logs = self.path / "logs"
        self.predictions = self.path / "predictions.csv"
        self.resplit_predictions = self.path / "predictions-resplit.csv"
        self.metrics = self.path / "metrics.json"  # Written last: with it, the run is complete.
        # A complete run may lack these, and can make them later.
        self.explain = self.path / "explain"
        self.background = self.explain / "background.npz"
        self.explained_recordings = self.explain / "recordings"
        self.errors = self.path / "errors.npz"
        self.examples = self.path / "examples.npz"
        self.embedding = self.path / "embedding.csv"
        self.figures = self.path / "figures"
        self.report = self.path / "report.html"

    @property
    def has_trained(self) -> bool:
        """Whether starting again would lose anything."""
        return self.last.is_file() or self.metrics.is_file()

    @staticmethod
    def unused_name(path: Path) -> Path:
        """The first of path, path-2, path-3 and so on that does not exist."""
        names = (path.with_name(f"{path.name}-{number}") for number in itertools.count(2))
        return next(name for name in itertools.chain([path], names) if not os.path.lexists(name))

    @classmethod
    def numbered(cls, path: Path) -> "RunFolder":
        """Create a folder with an unused name, which another process may be after too."""
        path.parent.mkdir(parents=True, exist_ok=True)
        while True:
            with suppress(FileExistsError):
                (candidate := cls.unused_name(path)).mkdir()
                return cls(candidate)

    def require_unused(self) -> None:
        if is_unused(self.path):
            return
        state, fix = "is not an empty folder", "Choose another --out, or remove it first"
        if self.description.exists():
            state = "already holds a run"
            if not self.metrics.exists():
                state, fix = f"{state}, unfinished", f"`ecgflow fit --resume` finishes it. {fix}"
        raise EcgflowError(f"{self.path} {state}. {fix}.")

    def discard_training(self) -> None:
        """Remove what a run that starts again must not mistake for its own."""
        self.discard_heads()
        for path in (self.best, self.logs):
            remove(path)

    def discard_heads(self) -> None:
        for path in (self.heads, self.features):
            remove(path)

    def discard_untrained(self) -> None:
        """Remove what is written before the first step, so that the folder can be used again."""
        for path in (self.logs, self.split, self.config, self.description):
            remove(path)

    def write_description(self, description: Description) -> None:
        write_json(self.description, {"format": FORMAT, **description.to_entry()})

    def read_description(self, unfinished: bool = False) -> Description:
        """By default, only that of a complete run."""
        if not self.description.is_file():
            if inner := sorted(self.path.glob(f"*/{self.description.name}")):
                raise EcgflowError(
                    f"{self.path} holds many runs. Name one, such as {inner[0].parent}."
                )
            problem = "has no run.json" if self.path.exists() else "does not exist"
            if self.metrics.is_file():
                problem += ". What `ecgflow test` writes has scores alone, and gets no report"
            raise EcgflowError(f"{self.path} is not a run folder: it {problem}.")
        content = read_json(self.description)
        if not unfinished and not self.metrics.is_file():
            raise EcgflowError(
                f"The run in {self.path} did not finish: it has no metrics.json. To finish it: "
                + shlex.join(["ecgflow", "fit", "--resume", "--out", str(self.path)])
            )
        try:
            description = Description.from_entry(content)
            then, now = description.versions["scikit-learn"], version("scikit-learn")
        except KeyError as error:
            raise EcgflowError(f"{self.description} is damaged: it lacks {error}.") from None
        if description.heads and then != now:
            warn(
                f"The run's heads were fitted with scikit-learn {then}, and this is {now}. "
                "scikit-learn does not promise the same results across versions."
            )
        return description

    def read_metrics(self) -> dict[str, Any]:
        return read_json(self.metrics)

    def read_network_validation(self) -> dict[str, Any] | None:
        metrics = self.read_metrics()
        return metrics["heads"].get(task_of(metrics).network_head, {}).get("validation")

    def read_split(self, sides: Collection[str] = SPLITS) -> pd.DataFrame:
        return pd.concat(part[part["split"].isin(sides)] for part in self._split_parts())

    def read_tally(self) -> pd.DataFrame:
        return pd.concat(map(tally, self._split_parts()), ignore_index=True)

    def _split_parts(self) -> Iterator[pd.DataFrame]:
        try:
            for part in read_in_parts(self.split, SPLIT_COLUMNS):
                if strays := set(part["split"].unique()) - set(SPLITS):
                    raise ValueError(f"{strays.pop()!r} is none of {', '.join(SPLITS)}")
                yield part
        except ValueError as error:
            raise EcgflowError(f"{self.split} is not as the run wrote it: {error}") from None

    def read_predictions(self) -> pd.DataFrame:
        task = task_of(self.read_metrics())
        try:
            table = read_table(self.predictions, numbers=task.number_columns)
            if missing := {*SPLIT_COLUMNS[:-1], "head", "predicted"} - set(table):
                raise ValueError(f"it lacks the column(s) {', '.join(sorted(missing))}")
            if table.empty or not task.is_valid(table):
                raise ValueError("it needs rows, each with known classes and all its numbers")
            return table
        except (ValueError, KeyError) as error:
            raise EcgflowError(f"{self.predictions} is not as the run wrote it: {error}") from None

    def load_heads(self, description: Description) -> dict[str, FittedHead]:
        """The default comes first, and the network's own output last. Any may have a `fault`."""
        task, temperatures = description.task, description.temperatures
        heads = {_label_of(entry): self._load_head(entry, task) for entry in description.heads}
        heads |= {task.network_head: FittedHead(task)} if description.backbone else {}
        return {n: replace(head, temperature=temperatures.get(n, 1.0)) for n, head in heads.items()}

    def _load_head(self, entry: dict[str, Any], task: Task) -> FittedHead:
        try:
            (head,) = resolve_heads([entry], LAST_LINEAR_INPUT, task)
            estimator = head.load(self.heads)
            # One from another version of its library may open, and fail only when it is used.
            if type(width := getattr(estimator, "n_features_in_", None)) is int:
                task.for_windows("A head").outputs_of(estimator, np.zeros((1, width), np.float32))
        except Exception as error:
            cause = cause_of(error, f"The head {_label_of(entry)!r} does not work here").rstrip(".")
            again = shlex.join(["ecgflow", "refit", str(self.path)])
            fault = f"{cause}. `{again}` fits the heads anew, without training."
            return FittedHead(task, entry.get("tap"), fault=fault)
        return FittedHead(task, head.tap, estimator)

    def workbench(self, description: Description) -> Workbench:
        split = cache(self.read_split)
        task, seed = description.task.for_windows("A head"), description.seed
        return Workbench(task, self.features, self.heads, lambda ids: rows_of(split(), ids), seed)

    def load_best(self, backbone: torch.nn.Module, pipeline: torch.nn.Module) -> int:
        """Put the chosen weights and the fitted statistics into the modules. Returns the epoch."""
        return load_trained(self.best, backbone, pipeline)
