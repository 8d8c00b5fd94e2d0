"""What follows training: the explanation and the report. Neither can cost the model."""

import logging
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ecgflow.config.experiment import Experiment, parse_experiment
from ecgflow.config.flags import as_flags
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.datasets.http import no_downloads
from ecgflow.errors import EcgflowError, warn
from ecgflow.explain.folder import ExplanationFolder
from ecgflow.inference.predictor import TrainedRun
from ecgflow.report.pages import draw_explanation, pool_explanations, runs_shown, write_report
from ecgflow.report.source import Source
from ecgflow.runs.folder import RunFolder
from ecgflow.training.callbacks.progress import quiet_lightning
from ecgflow.training.distributed.job import joined
from ecgflow.training.module import ECGClassifier
from ecgflow.utils.ranks import Ranks
from ecgflow.workflows import explain as explaining
from ecgflow.workflows import samples
from ecgflow.workflows.loading import own_windows, reopen
from ecgflow.workflows.locking import claimed
from ecgflow.workflows.training import complete_run

_log = logging.getLogger(__name__)


def fit(
    config: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
) -> TrainedRun:
    """Do what `ecgflow fit` does, and return the finished run.

    Args:
        config: A YAML file, or the name of a bundled one.
        out: A new or empty folder. By default, a new one under `runs/`.
        overrides: Dotted keys as on the command line, such as `{"trainer.max_epochs": 5}`.
        resume: Finish the run in `out`, or else this config's latest, if there is one.
    """
    experiment = parse_experiment([os.fspath(config)], as_flags(overrides or {}))
    with joined(experiment.trainer) as ranks:
        run = fit_and_report(experiment, out, resume, ranks)
    return TrainedRun(run.path)


@quiet_lightning()
def fit_and_report(
    experiment: Experiment, out: str | os.PathLike[str] | None, resume: bool, ranks: Ranks
) -> RunFolder:
    with claimed(experiment, out, resume, ranks) as run:
        if not (was_finished := ranks.on_first(run.metrics.is_file)):
            complete_run(experiment, run, ranks)
        ranks.on_first(lambda: _explain_and_report(experiment, run, was_finished))
    return run


def _explain_and_report(experiment: Experiment, run: RunFolder, was_finished: bool) -> None:
    """Whichever the run still lacks."""
    model, data, explained = experiment.model, experiment.data, ExplanationFolder(run.explain)
    # A finished run keeps its own settings for the explanation.
    asked = experiment.explain.component and run.read_description().explain.get("explainer")
    wanted = bool(asked and model.backbone_component)
    explains = wanted and not explained.index.is_file()
    reports = experiment.report and (explains or not run.report.is_file())
    if was_finished and (explains or reports):
        run.load_best(model.backbone, data.pipeline)
    if wanted:
        with only_a_warning("The explanation", "explain", run.path):
            if explains:
                _log.info("The model and its scores are saved, whatever happens from here.")
                if reports:  # A kill from here on must not leave a page that lacks the maps.
                    run.report.unlink(missing_ok=True)
                device = experiment.trainer.strategy.root_device
                explaining.explain_test_windows(
                    explaining.Request.of(run), model, data, None, device
                )
            if not experiment.report:
                draw_explanation(explained)
    if reports:
        _keep_samples(run, model, data, experiment.seed)
        with only_a_warning("The report", "report", run.path):
            write_report(run.path)


def try_report(folder: Path, root: str | None = None) -> None:
    with only_a_warning("The report", "report", folder):
        rebuild_report(folder, root)


@contextmanager
def only_a_warning(what: str, command: str, folder: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A plug-in, a full disk or too little memory.
        cause = error if isinstance(error, EcgflowError) else f"{type(error).__name__}: {error}"
        again = shlex.join(["ecgflow", command, str(folder)])
        warn(f"{what} failed: {cause}\nModels and scores are saved. To try again: {again}")


def explain_run(
    request: explaining.Request, out: Path | None, root: str | None
) -> ExplanationFolder:
    run = request.run
    splits = ["test"] if run.background.is_file() else ["train", "test"]
    folder = explaining.explain_test_windows(request, *_with_data(run, root, splits), out)
    _show(folder, run if out is None else None)
    return folder


def explain_folds(
    study: Source, requests: Sequence[explaining.Request], root: str | None
) -> ExplanationFolder:
    """Each fold's network on its own test windows, and then all of them together."""
    for request in requests:
        place = explain_run(request, None, root).path.relative_to(request.run.path)
    if not study.folder.report.is_file():  # Writing it pools them too.
        pool_explanations(study)
    _show(pooled := ExplanationFolder(study.folder.path / place), study.folder)
    return pooled


def _show(folder: ExplanationFolder, owner: RunFolder | None) -> None:
    if owner and owner.report.is_file():
        write_report(owner.path)  # Which draws the explanation too.
    else:
        draw_explanation(folder)


def ensure_background(request: explaining.Request, root: str | None) -> None:
    """A run that was fitted without an explainer has none yet."""
    if not request.run.background.is_file():
        _log.info("The run keeps no background yet: drawing it from its training windows")
        explaining.keep_background(request, _with_data(request.run, root, ["train"])[1])


def rebuild_report(folder: Path, root: str | None) -> Path:
    """Only what a run does not keep needs its recordings. A few traces are worth no download."""
    for number, run in enumerate(runs_shown(folder)):
        if samples.missing_errors(run) or (number == 0 and not run.embedding.is_file()):
            with only_a_warning("Reading the test windows", "report", folder), no_downloads():
                _keep_samples(run, *_with_data(run, root, ["test"]), run.read_description().seed)
    return write_report(folder)


def _keep_samples(run: RunFolder, model: ECGClassifier, data: ECGDataModule, seed: int) -> None:
    with only_a_warning("Keeping the most confident errors", "report", run.path):
        samples.keep_errors(run, data)
    with only_a_warning("The feature embedding", "report", run.path):
        samples.keep_embedding(run, model.backbone, data, seed)


def _with_data(
    run: RunFolder, root: str | None, splits: list[str]
) -> tuple[ECGClassifier, ECGDataModule]:
    description = run.read_description()
    model, data = reopen(run, description, root)
    data.windows = own_windows(run.read_split(splits), description, data)
    return model, data
