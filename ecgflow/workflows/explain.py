"""Explaining a run's network, on its test windows or on a new recording."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.samples import draw_background
from ecgflow.errors import EcgflowError, unknown_name, warn
from ecgflow.explain.examples import Windows
from ecgflow.explain.folder import ExplanationFolder, file_name
from ecgflow.explain.output import LogOdds, in_batches
from ecgflow.explain.plots import draw_explanation
from ecgflow.explain.session import Session
from ecgflow.explain.settings import DEFAULT_EXPLAINER, ExplainSettings
from ecgflow.inference.beats import beats_for
from ecgflow.inference.model import StoredModel
from ecgflow.inference.windowing import model_windows
from ecgflow.io.leads import lead_groups
from ecgflow.io.stream import Stream
from ecgflow.preprocessing.windows import Windows as Cut
from ecgflow.report.pages import pool_explanations, write_report
from ecgflow.report.source import Source
from ecgflow.runs.folder import Description, RunFolder
from ecgflow.training.callbacks.explainer import Explainer
from ecgflow.training.module import ECGModule
from ecgflow.utils.components import Component
from ecgflow.utils.devices import AUTO, Device, announce, device_named
from ecgflow.workflows.loading import with_own_windows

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
    out: Path | None
    root: str | None
    device: torch.device

    @classmethod
    def of(
        cls,
        run: RunFolder,
        explainer: str | None = None,
        options: Mapping[str, Any] | None = None,
        windows_per_class: int | None = None,
        out: str | os.PathLike[str] | None = None,
        root: str | os.PathLike[str] | None = None,
        device: Device = AUTO,
    ) -> "Request":
        if target := RunFolder(out) if out else None:
            target.require_unused()
        description = run.read_description()
        if not description.backbone:
            raise EcgflowError(f"{run.path} has heads alone, and only a network can be explained.")
        description.task.for_windows("An explainer")
        entry = ExplainSettings(None).to_entry() | description.explain
        own = entry["explainer"] or DEFAULT_EXPLAINER
        name = explainer or own
        inherited = entry["explainer_options"] if name == own else {}
        component = Component.resolve("explainer", name, {**inherited, **(options or {})})
        count = entry["windows_per_class"] if windows_per_class is None else windows_per_class
        if count < 1:
            raise EcgflowError(f"--windows must be 1 or more, but is {count}.")
        return cls(
            run,
            description,
            component,
            count,
            entry["background"],
            name == own,
            target.path if target else None,
            os.fspath(root) if root else None,
            device_named(device),
        )


def explain_run(request: Request) -> ExplanationFolder:
    """On its own test windows."""
    run = request.run
    splits = ["test"] if run.background.is_file() else ["train", "test"]
    model, data = with_own_windows(run, request.root, splits)
    announce(request.device)
    folder = explain_test_windows(request, model.to(request.device), data)
    _show(folder, None if request.out else run)
    return folder


def explain_folds(study: Source, requests: Sequence[Request]) -> ExplanationFolder:
    """Each fold's network on its own test windows, and then all of them together."""
    for request in requests:
        place = explain_run(request).path.relative_to(request.run.path)
    if not study.folder.report.is_file():  # Writing it pools them too.
        pool_explanations(study)
    _show(pooled := ExplanationFolder(study.folder.path / place), study.folder)
    return pooled


def explain_test_windows(
    request: Request, model: ECGModule, data: ECGDataModule
) -> ExplanationFolder:
    _keep_background(request, data)
    run, asked = request.run, request.explainer
    usual = run.explain if request.is_runs_own else run.explain / file_name(asked.name)
    explainer = Explainer(
        request.out or usual,
        asked.name,
        asked.options,
        windows_per_class=request.windows_per_class,
        background=run.background,
        seed=request.description.seed,
        figures=False,  # A report would draw them again.
    )
    explainer.explain(model, data)
    return ExplanationFolder(explainer.folder)


def explain_recording(
    request: Request,
    record: Stream,
    target: str | None,
    start_s: float,
    end_s: float | None,
    beats: ArrayLike | None,
) -> ExplanationFolder:
    """Windows of each class that the network finds, for that class or else for `target`."""
    if not request.run.background.is_file():  # The run was fitted without an explainer.
        _log.info("The run keeps no background yet: drawing it from its training windows")
        _keep_background(request, with_own_windows(request.run, request.root, ["train"])[1])
    announce(device := request.device)
    model, run = StoredModel(request.run, device), request.description
    if target is not None and target not in run.classes:
        raise unknown_name("class", target, run.classes)
    around = beats_for(run, record, start_s, end_s, beats)
    cut = Cut.joined(views[0] for views in model_windows(run, record, start_s, end_s, around))
    if run.leads == "pairs":
        record = record.only(lead_groups(record.leads, "pairs")[0])
    readable = cut.usable
    if not readable.any():
        raise EcgflowError(f"{record.name} has no readable window to explain.")
    task = run.task.for_windows("An explainer")
    network = model.outputs(cut.signals, cut.context, readable, model.head(task.network_head))
    called = network == network.max(1, keepdims=True) if target else task.worth_explaining(network)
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
    session = Session(
        request.explainer,
        LogOdds(model.backbone, task),
        model.pipeline,
        Windows.load(request.run.background),
        fs=run.fs,
        batch_size=run.batch_size,
        seed=run.seed,
        device=device,
    )
    signals, context = (torch.from_numpy(a).to(device) for a in (windows.signal, cut.context[rows]))
    inputs = (in_batches(model.pipeline, signal[None], 1)[0] for signal in signals)
    maps = session.maps(windows, zip(inputs, context, strict=True), targets)
    model.pipeline.to(device)  # The pictures were drawn on the CPU.
    if fault := model.heads[label := model.default_label].fault:
        warn(f"The decisions are the network's, not those of the head {label!r}. {fault}")
        label = task.network_head
    decided = model.outputs(windows.signal, cut.context[rows], readable[rows], model.head(label))
    name = f"{file_name(Path(record.name).name)}-{file_name(request.explainer.name)}"
    folder = ExplanationFolder(
        request.out or RunFolder.numbered(request.run.explained_recordings / name).path
    )
    about, columns = (
        session.about(run.beats, run.context, run.simulated),
        task.decision_columns(decided),
    )
    folder.write(
        maps,
        about | {"recording": record.name, "head": label},
        **{f"head_{k}": v for k, v in columns.items() if k.startswith("predicted")},
    )
    draw_explanation(folder)
    return folder


def _evenly(rows: np.ndarray, most: int) -> np.ndarray:
    count = min(most, len(rows))
    return rows[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]


def _keep_background(request: Request, data: ECGDataModule) -> None:
    """Drawn once, so that all of a run's explanations compare with the same windows."""
    if not request.run.background.is_file():
        draw_background(data, request.background, request.description.seed).save(
            request.run.background
        )


def _show(folder: ExplanationFolder, owner: RunFolder | None) -> None:
    if owner and owner.report.is_file():
        write_report(owner.path)  # Which draws the explanation too.
    else:
        draw_explanation(folder)
