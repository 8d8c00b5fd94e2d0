"""From a config to a complete run folder."""

import hashlib
import json
import logging
import os
import platform
import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.utilities.exceptions import MisconfigurationException

import ecgflow
from ecgflow.config.experiment import Experiment
from ecgflow.data.splits import SPLITS
from ecgflow.errors import EcgflowError, warn
from ecgflow.files import atomic, write_text
from ecgflow.metrics.bootstrap import METRICS
from ecgflow.runs.folder import SPLIT_COLUMNS, Description, RunFolder
from ecgflow.runs.preflight import preflight
from ecgflow.runs.results import Results
from ecgflow.runs.testing import score_test_split
from ecgflow.tables import write_table
from ecgflow.training.callbacks import FeatureExporter, HeadFitter
from ecgflow.training.checkpoints import AtomicCheckpointIO, RunCheckpoint
from ecgflow.training.progress import quiet_lightning
from ecgflow.training.trainers import evaluation_trainer, training_trainer

_log = logging.getLogger(__name__)

_RECORDED_PACKAGES = (
    *("torch", "pytorch-lightning", "torchmetrics", "ptwt", "pywavelets"),
    *("numpy", "scipy", "scikit-learn", "skops", "wfdb"),
    *("torchvision", "torchaudio", "timm", "emd-signal", "shap", "captum"),
)


@quiet_lightning()
def run_experiment(experiment: Experiment, out: str | os.PathLike[str] | None) -> RunFolder:
    model, data, heads = experiment.model, experiment.data, experiment.heads
    if out is not None:
        RunFolder(out).require_unused()
    preflight(experiment)
    for name in SPLITS:
        windows = data.windows_in(name)
        _log.info("%s: %d windows of %d subjects", name, len(windows), windows.subject.nunique())

    run = RunFolder.numbered(Path("runs", experiment.name)) if out is None else RunFolder(out)
    run.require_unused()
    description = _describe(experiment)
    run.write_description(description)
    write_text(run.config, experiment.resolved_yaml())
    split = data.windows[SPLIT_COLUMNS]
    write_table(run.split, split)
    _log.info("Run folder: %s", run.path)

    if model.backbone_component:
        trainer = _train(experiment, run)
        _log.info("Using the weights of epoch %d", run.load_best(model.backbone, data.pipeline))
    else:
        trainer = _fit_pipeline_alone(experiment, run)
    if heads:
        callbacks = [
            FeatureExporter(data, run.features),
            HeadFitter(heads, data, run.features, run.heads, experiment.seed),
        ]
        evaluation_trainer(callbacks, trainer).predict(model, data, return_predictions=False)
    results = Results(description, split)
    # Read back from the folder, so that the score is that of the heads which the user gets.
    fitted = run.load_heads(description)
    score_test_split(fitted, results, model, data, trainer)
    results.add_details(run, fitted, _best_validation(trainer))
    _log_scores(trainer, results.metrics["heads"])
    results.write(run)
    return run


def _fit_pipeline_alone(experiment: Experiment, run: RunFolder) -> Trainer:
    """Without a network, a checkpoint holds only the pipeline's statistics."""
    trainer = training_trainer(experiment.trainer_arguments, [], run.logs)
    experiment.data.trainer = trainer
    experiment.data.setup("fit")
    checkpoint = {"state_dict": {}, "epoch": 0, "ECGDataModule": experiment.data.state_dict()}
    for path in (run.last, run.best):
        AtomicCheckpointIO().save_checkpoint(checkpoint, path)
    return trainer


def _train(experiment: Experiment, run: RunFolder) -> Trainer:
    validates = not experiment.data.windows_in("val").empty
    checkpoints = [RunCheckpoint(run.last)]
    if validates:
        checkpoints.append(RunCheckpoint(run.best, experiment.monitor))
    trainer = training_trainer(experiment.trainer_arguments, checkpoints, run.logs)
    try:
        trainer.fit(experiment.model, experiment.data)
    except (MisconfigurationException, ValueError) as error:
        if trainer.global_step:
            raise
        # Lightning checks some settings only once it has counted the batches.
        run.discard_untrained()
        raise EcgflowError(f"Training could not start: {error}") from error
    if not run.last.exists():
        trainer.save_checkpoint(run.last)
    if not run.best.exists():
        if validates:
            warn("The trainer's settings ran no validation, so best.ckpt holds the last epoch.")
        with atomic(run.best) as scratch:
            shutil.copyfile(run.last, scratch)
    return trainer


def _best_validation(trainer: Trainer) -> dict[str, Any] | None:
    for kept in trainer.checkpoint_callbacks:
        if isinstance(kept, RunCheckpoint) and kept.monitor and kept.best_model_score is not None:
            return {"monitor": kept.monitor, "score": float(kept.best_model_score)}
    return None


def _log_scores(trainer: Trainer, heads: dict[str, dict[str, Any]]) -> None:
    scores = {
        f"test_{label}_{metric}": of_head[metric]
        for label, of_head in heads.items()
        for metric in METRICS
    }
    for logger in trainer.loggers:
        logger.log_metrics(scores, trainer.global_step)
        logger.finalize("success")


def _describe(experiment: Experiment) -> Description:
    backbone, data = experiment.model.backbone_component, experiment.data
    leads = data.settings.leads
    records = data.fingerprints
    # Folds of an official split never touch its test.
    split = data.plan.unit if data.plan.folds else data.plan.split
    return Description(
        classes=data.classes,
        multilabel=data.task.multilabel,
        fs=data.settings.fs,
        window=data.settings.length,
        leads=None if leads == "each" else leads if leads == "main" else list(leads),
        resample=data.settings.resample,
        pad=data.settings.pad,
        beats=data.has_beats,
        pipeline=data.pipeline.description,
        backbone=backbone.name if backbone else None,
        backbone_options=backbone.options if backbone else {},
        heads=[head.to_entry() for head in experiment.heads],
        dataset=data.dataset_component.name,
        dataset_options=data.dataset_component.options,
        data_root=experiment.settings["data"]["root"] or None,
        simulated=data.simulated,
        subjects_known=data.subjects_known,
        split="record" if split == "subject" and not data.subjects_known else split,
        batch_size=data.batch_size,
        seed=experiment.seed,
        versions={
            "ecgflow": ecgflow.__version__,
            "python": platform.python_version(),
            **{package: version(package) for package in _RECORDED_PACKAGES},
        },
        fingerprint=hashlib.sha256(json.dumps(records, sort_keys=True).encode()).hexdigest(),
        record_fingerprints=records,
        record_sources={
            each.name: {"database": each.database, "fs": data.store.rates[each.name]}
            for each in data.recordings
            if each.name in records
        },
        explain=experiment.explain.to_entry(),
    )
