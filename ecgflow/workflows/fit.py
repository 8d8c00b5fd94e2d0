"""The recipe of `ecgflow fit`: data, model, callbacks, train, test, explain, report."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.loggers import Logger

from ecgflow.config.experiment import Experiment, parse_experiment
from ecgflow.config.python_values import Config, from_python
from ecgflow.data.window_table import tally
from ecgflow.explain.folder import ExplanationFolder
from ecgflow.explain.plots import draw_explanation
from ecgflow.heads.head import taps_of
from ecgflow.report.pages import write_report
from ecgflow.runs.folder import RunFolder
from ecgflow.runs.results import Results
from ecgflow.training.callbacks.feature_exporter import FeatureExporter
from ecgflow.training.callbacks.progress import quiet_lightning
from ecgflow.training.callbacks.sklearn_heads import SklearnHeads
from ecgflow.training.distributed.job import joined
from ecgflow.training.trainers import test_with
from ecgflow.utils.ranks import Ranks
from ecgflow.workflows.explain import Request, explain_test_windows
from ecgflow.workflows.locking import claimed
from ecgflow.workflows.report import keep_samples, only_a_warning
from ecgflow.workflows.trained_run import TrainedRun
from ecgflow.workflows.training import best_validation, train

_log = logging.getLogger(__name__)


def fit(
    config: Config,
    *,
    out: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    callbacks: Callback | Sequence[Callback] | None = None,
    logger: Logger | Sequence[Logger] | bool | None = None,
) -> TrainedRun:
    """Do what `ecgflow fit` does, and return the finished run.

    Args:
        config: A YAML file, the name of a bundled one, or a dict with the same keys. In a dict,
            `data` may be an ECGDataModule, and an object may stand for the name of a backbone,
            a loss, a transform or a head. The run trains copies of those.
        out: A new or empty folder. By default, a new one under `runs/`.
        overrides: Dotted keys as on the command line, such as `{"trainer.max_epochs": 5}`.
        resume: Finish the run in `out`, or else this config's latest, if there is one.
        callbacks: Lightning callbacks, which take part in training and in the test.
        logger: Lightning loggers, beside the run's own logs.
    """
    layer, flags, objects = from_python(config, overrides)
    experiment = parse_experiment([layer], flags)
    experiment.add_to_trainer(callbacks, logger)
    with joined(experiment.trainer) as ranks:
        run = fit_and_report(experiment, out, resume, ranks)
    return TrainedRun(run.path, objects)


@quiet_lightning()
def fit_and_report(
    experiment: Experiment, out: str | os.PathLike[str] | None, resume: bool, ranks: Ranks
) -> RunFolder:
    """Each step keeps what a stopped run of the same config has finished."""
    model, data = experiment.model, experiment.data
    with claimed(experiment, out, resume, ranks) as run:
        if ranks.on_first(run.metrics.is_file):
            ranks.on_first(lambda: run.load_best(model.backbone, data.pipeline))
        else:
            heads = experiment.sklearn_heads(run.heads)
            features = FeatureExporter(run.features, taps_of(experiment.heads), keep_existing=True)
            trainer = train(experiment, run, ranks)
            test_with(trainer, [features, heads] if experiment.heads else [heads], model, data)
            ranks.on_first(lambda: _write_results(experiment, run, heads))
        ranks.on_first(lambda: _explain_and_report(experiment, run))
    return run


def _write_results(experiment: Experiment, run: RunFolder, heads: SklearnHeads) -> None:
    description = run.read_description(unfinished=True)
    if experiment.calibrate:
        temperatures = {label: head.temperature for label, head in heads.fitted.items()}
        run.write_description(description := replace(description, temperatures=temperatures))
    if validation := best_validation(run):
        heads.results.details[description.task.network_head]["validation"] = validation
    Results(description, tally(experiment.data.windows), heads.results).write(run)


def _explain_and_report(experiment: Experiment, run: RunFolder) -> None:
    """Write the explanation and the report, unless the run has them. Neither can cost the model."""
    model, data, explained = experiment.model, experiment.data, ExplanationFolder(run.explain)
    # A finished run keeps its own settings for the explanation.
    asked = experiment.explain.component and run.read_description().explain.get("explainer")
    wanted = bool(asked and model.backbone_component)
    explains = wanted and not explained.index.is_file()
    reports = experiment.report and (explains or not run.report.is_file())
    if wanted:
        with only_a_warning("The explanation", "explain", run.path):
            if explains:
                _log.info("The model and its scores are saved, whatever happens from here.")
                if reports:  # A kill from here on must not leave a page that lacks the maps.
                    run.report.unlink(missing_ok=True)
                model.to(experiment.trainer.strategy.root_device)
                explain_test_windows(Request.of(run), model, data)
            if not experiment.report:
                draw_explanation(explained)
    if reports:
        keep_samples(run, model, data, experiment.seed)
        with only_a_warning("The report", "report", run.path):
            write_report(run.path)
