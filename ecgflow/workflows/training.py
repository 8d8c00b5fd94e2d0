"""From a claimed run folder to a complete one. What a stopped run has finished is kept."""

import logging
import shutil
from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch import nn

from ecgflow.config.experiment import Experiment
from ecgflow.data.window_table import tally
from ecgflow.errors import EcgflowError, warn
from ecgflow.heads.fitting import fit_heads
from ecgflow.metrics.bootstrap import METRICS
from ecgflow.runs.folder import RunFolder, read_checkpoint
from ecgflow.runs.results import Results
from ecgflow.training.callbacks.checkpoints import RunCheckpointIO, RunCheckpoints, write_checkpoint
from ecgflow.training.callbacks.divergence import StopOnDivergence
from ecgflow.training.callbacks.feature_exporter import export_features, score_test_split
from ecgflow.training.callbacks.sklearn_heads import calibrate
from ecgflow.training.evaluation import Evaluator
from ecgflow.training.schedules import OnPlateau
from ecgflow.training.trainers import training_trainer
from ecgflow.utils.files import atomic
from ecgflow.utils.ranks import Ranks

_log = logging.getLogger(__name__)


def complete_run(experiment: Experiment, run: RunFolder, ranks: Ranks) -> None:
    model, data = experiment.model, experiment.data
    trainer = _train(experiment, run, ranks)
    ranks.on_first(lambda: _load_best(experiment, run))
    _share(model.backbone, ranks)
    _share(data.pipeline, ranks)

    has_bars = trainer.progress_bar_callback is not None
    evaluator = Evaluator(model, data, trainer.strategy.root_device, has_bars)
    if experiment.heads:
        export_features(evaluator, run.features)
        subjects = data.windows_in("train")["subject"]
        ranks.on_first(
            lambda: fit_heads(
                experiment.heads,
                run.features,
                lambda _: subjects.to_numpy(object),
                run.heads,
                experiment.seed,
            )
        )
    if experiment.calibrate:
        calibrate(evaluator, run)
    description = ranks.on_first(lambda: run.read_description(unfinished=True))
    results = Results(description, tally(data.windows))
    fitted = score_test_split(evaluator, run, results)

    def finish() -> None:
        results.add_details(run, fitted, _best_validation(run))
        _log_scores(trainer, results.metrics["heads"])
        results.write(run)

    ranks.on_first(finish)


def _train(experiment: Experiment, run: RunFolder, ranks: Ranks) -> Trainer:
    data = experiment.data
    resumed, best = ranks.on_first(lambda: _earlier_training(run))
    score = best["score"] if best else None
    callbacks: list[Callback] = [
        StopOnDivergence(ranks),
        RunCheckpoints(run.best, run.last, experiment.monitor, score, experiment.seed, ranks),
    ]
    if (lowers_rate := experiment.model.scheduler == "plateau") or experiment.patience:
        callbacks.append(OnPlateau(experiment.monitor, lowers_rate, experiment.patience))
    experiment.model.weigh_classes(data.targets_of(data.windows_in("train")))
    arguments = experiment.trainer_arguments
    trainer = training_trainer(arguments, callbacks, RunCheckpointIO(resumed), run.logs)
    start = run.last if resumed else None
    del resumed  # With its optimiser, it is three times the network's size.
    if not start:
        ranks.on_first(lambda: data.fit_pipeline(trainer.strategy.root_device))
        _share(data.pipeline, ranks)

    if experiment.model.backbone_component:
        try:
            trainer.fit(experiment.model, data, ckpt_path=start)
        except (MisconfigurationException, ValueError) as error:
            if trainer.global_step or start:
                raise
            # Lightning checks some settings only once it has counted the batches.
            if ranks.is_first:
                run.discard_untrained()
            raise EcgflowError(f"Training could not start: {error}") from error
        if not ranks.on_first(run.last.exists):
            trainer.save_checkpoint(run.last, weights_only=False)
    elif not start:  # Without a network, a checkpoint holds only the pipeline's statistics.
        checkpoint = {"state_dict": {}, "epoch": 0, "ECGDataModule": data.state_dict()}
        ranks.on_first(lambda: write_checkpoint(checkpoint, run.last))
    return trainer


def _earlier_training(run: RunFolder) -> tuple[dict[str, Any] | None, dict[str, Any] | None]:
    """last.ckpt, and the validation of best.ckpt."""
    if not run.last.is_file():
        return None, None
    best = _best_validation(run) if run.best.is_file() else None
    last = read_checkpoint(run.last)
    _log.info("Training goes on from the end of epoch %d", last["epoch"])
    return last, best


def _best_validation(run: RunFolder) -> dict[str, Any] | None:
    return RunCheckpoints.validation_in(read_checkpoint(run.best, mmap=True))


def _load_best(experiment: Experiment, run: RunFolder) -> None:
    model, data = experiment.model, experiment.data
    if not run.best.exists():
        if model.backbone_component and not data.windows_in("val").empty:
            warn("The trainer's settings ran no validation, so best.ckpt holds the last epoch.")
        with atomic(run.best) as scratch:
            shutil.copyfile(run.last, scratch)
    epoch = run.load_best(model.backbone, data.pipeline)
    if model.backbone_component:
        _log.info("Using the weights of epoch %d", epoch)


def _share(module: nn.Module, ranks: Ranks) -> None:
    """Give every rank the first's state."""
    if ranks.count > 1:
        module.load_state_dict(ranks.on_first(lambda: module.cpu().state_dict()))


def _log_scores(trainer: Trainer, heads: dict[str, dict[str, Any]]) -> None:
    scores = {
        f"test_{label}_{metric}": of_head[metric]
        for label, of_head in heads.items()
        for metric in METRICS
    }
    for logger in trainer.loggers:
        logger.log_metrics(scores, trainer.global_step)
        logger.finalize("success")
