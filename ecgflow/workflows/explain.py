"""Explaining a run's network, on its test windows or on a new recording."""

import copy
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import nn
from tqdm import tqdm

from ecgflow.data.datamodule import ECGDataModule
from ecgflow.errors import EcgflowError, unknown_name, warn
from ecgflow.explain.attributor import Attributor
from ecgflow.explain.axes import find_axes
from ecgflow.explain.examples import Maps, Pictures, Windows
from ecgflow.explain.folder import ExplanationFolder, describe, file_name
from ecgflow.explain.output import LogOdds, in_batches
from ecgflow.explain.settings import DEFAULT_EXPLAINER, ExplainSettings
from ecgflow.heads.head import SOFTMAX
from ecgflow.inference.model import StoredModel
from ecgflow.inference.windowing import model_windows
from ecgflow.io.stream import Stream
from ecgflow.preprocessing.windows import Windows as Cut
from ecgflow.runs.folder import Description, RunFolder
from ecgflow.tasks.base import THRESHOLD
from ecgflow.training.callbacks.explainer import AttributionCollector
from ecgflow.training.callbacks.progress import quiet_lightning
from ecgflow.training.module import ECGClassifier
from ecgflow.training.trainers import attribution_trainer
from ecgflow.transforms.pipeline import Pipeline
from ecgflow.utils.components import Component
from ecgflow.utils.ranks import ALONE
from ecgflow.workflows.samples import spread_over_subjects, stored_windows

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """A run's `explain` settings, as a command changes them."""

    run: RunFolder
    description: Description
    explainer: Component
    windows_per_class: int
    background: int
    is_runs_own: bool

    @classmethod
    def of(
        cls,
        run: RunFolder,
        explainer: str | None = None,
        options: Mapping[str, Any] | None = None,
        windows_per_class: int | None = None,
    ) -> "Request":
        description = run.read_description()
        if not description.backbone:
            raise EcgflowError(f"{run.path} has heads alone, and only a network can be explained.")
        entry = ExplainSettings(None).to_entry() | description.explain
        own = entry["explainer"] or DEFAULT_EXPLAINER
        name = explainer or own
        inherited = entry["explainer_options"] if name == own else {}
        component = Component.resolve("explainer", name, {**inherited, **(options or {})})
        count = entry["windows_per_class"] if windows_per_class is None else windows_per_class
        if count < 1:
            raise EcgflowError(f"--windows must be 1 or more, but is {count}.")
        return cls(run, description, component, count, entry["background"], name == own)


def keep_background(request: Request, data: ECGDataModule) -> None:
    """Drawn once, so that all of a run's explanations compare with the same windows."""
    if not request.run.background.is_file():
        rows = spread_over_subjects(data.windows_in("train"), request.description.seed)
        stored_windows(data, rows.head(request.background)).save(request.run.background)


@quiet_lightning()
def explain_test_windows(
    request: Request,
    model: ECGClassifier,
    data: ECGDataModule,
    out: Path | None = None,
    device: torch.device | None = None,
) -> ExplanationFolder:
    """Each for a true class, whatever the network predicts."""
    keep_background(request, data)
    run, description = request.run, request.description
    tested = spread_over_subjects(
        description.task.by_class(data.windows_in("test")), description.seed
    )
    chosen = copy.copy(data)
    rows = tested.groupby("label", observed=True).head(request.windows_per_class).sort_index()
    chosen.windows, chosen.ranks = rows, ALONE
    _log.info("Explaining %d test windows with %s", len(rows), request.explainer.name)
    usual = run.explain if request.is_runs_own else run.explain / file_name(request.explainer.name)
    if (folder := ExplanationFolder(out or usual)).index.is_file():
        _log.info("Once done, this replaces the maps in %s", folder.path)

    background = Windows.load(run.background)
    targets = pd.Index(description.classes).get_indexer(rows["label"])
    collector = AttributionCollector(
        lambda device: _attributor(request, model.backbone, data.pipeline, background, device),
        targets.tolist(),
    )
    attribution_trainer(collector, device).test(model, datamodule=chosen, verbose=False)
    pictures = _pictures(stored_windows(data, rows), data.pipeline, description.fs)
    maps = Maps.over(pictures, targets, collector.found, description.classes)
    layer = collector.attributor.layer
    folder.write(maps, describe(description, request.explainer, len(background), layer))
    return folder


def explain_recording(
    request: Request,
    record: Stream,
    out: Path | None = None,
    *,
    target: str | None = None,
    start_s: float = 0.0,
    end_s: float | None = None,
    beats: ArrayLike | None = None,
) -> ExplanationFolder:
    """Windows of each class that the network finds, for that class or else for `target`."""
    model, run = StoredModel(request.run), request.description
    if target is not None and target not in run.classes:
        raise unknown_name("class", target, run.classes)
    cut = Cut.joined(model_windows(run, record, start_s, end_s, beats))
    readable = cut.usable
    if not readable.any():
        raise EcgflowError(f"{record.name} has no readable window to explain.")
    network = model.probabilities(cut.signals, cut.context, readable, model.head(SOFTMAX))
    called = network == network.max(1, keepdims=True)
    if run.multilabel and target is None:
        called |= network > THRESHOLD
    found = sorted(
        (row, number if target is None else run.classes.index(target))
        for number, of_class in enumerate(called.T)
        for row in _evenly(np.flatnonzero(of_class), request.windows_per_class)
    )
    rows, targets = np.array(found).T
    _log.info(
        "Explaining %d of %d windows with %s", len(rows), readable.sum(), request.explainer.name
    )

    positions = (cut.starts if cut.beats is None else cut.beats)[rows]
    windows = Windows(
        window=np.array([f"{record.name}:{'+'.join(record.leads)}:{at}" for at in positions]),
        record=np.array([record.name] * len(rows)),
        subject=np.array([record.name] * len(rows)),
        leads=np.array([record.leads] * len(rows)),
        start_s=cut.starts[rows] / cut.fs,
        fs=np.full(len(rows), float(cut.fs)),
        signal=cut.signals[rows],
    )
    background = Windows.load(request.run.background)
    attribute = _attributor(
        request, model.backbone, model.pipeline, background, torch.device("cpu")
    )
    progress = tqdm(windows.signal, desc="Explaining", unit="window", leave=False, disable=None)
    inputs = (in_batches(model.pipeline, torch.from_numpy(x)[None], 1)[0] for x in progress)
    attributions = list(
        map(attribute, inputs, targets.tolist(), torch.from_numpy(cut.context[rows]))
    )
    pictures = _pictures(windows, model.pipeline, run.fs)
    maps = Maps.over(pictures, targets, attributions, run.classes)
    decided = model.probabilities(
        windows.signal, cut.context[rows], readable[rows], model.head(None)
    )
    name = f"{file_name(Path(record.name).name)}-{file_name(request.explainer.name)}"
    folder = ExplanationFolder(
        out or RunFolder.numbered(request.run.explained_recordings / name).path
    )
    about = describe(run, request.explainer, len(background), attribute.layer)
    folder.write(
        maps,
        about | {"recording": record.name, "head": next(iter(model.heads))},
        head_predicted=run.task.decision_columns(decided)["predicted"],
    )
    return folder


def _evenly(rows: np.ndarray, most: int) -> np.ndarray:
    count = min(most, len(rows))
    return rows[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]


def _attributor(
    request: Request,
    backbone: nn.Module,
    pipeline: Pipeline,
    background: Windows,
    device: torch.device,
) -> Attributor:
    run, signals = request.description, torch.from_numpy(background.signal).to(device)
    inputs = in_batches(pipeline.to(device).eval(), signals, run.batch_size)
    axes = find_axes(pipeline.steps, signals[0], run.fs)
    model = LogOdds(backbone, run.multilabel)
    return Attributor(request.explainer, model, inputs, axes, run.batch_size, run.seed)


def _pictures(windows: Windows, pipeline: Pipeline, fs: float) -> Pictures:
    axes = find_axes(pipeline.cpu().steps, torch.from_numpy(windows.signal[0]), fs)
    if not (pictures := Pictures.of(windows, axes, fs)).has_times:
        warn(
            "The maps have no axes in Hz and seconds, and so no bands: data.pipeline has a step "
            "that crops or reshapes, or that makes a map without `frequencies`."
        )
    return pictures
