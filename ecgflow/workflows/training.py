"""Training a config's network in a run folder, from its start or from where it was stopped."""

import logging
import shutil
from typing import Any

from pytorch_lightning import Callback, Trainer
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ecgflow.backbones.checkpoints import read_checkpoint
from ecgflow.config.experiment import Experiment
from ecgflow.errors import EcgflowError, warn
from ecgflow.runs.folder import RunFolder
from ecgflow.training.callbacks.checkpoints import RunCheckpointIO, RunCheckpoints, write_checkpoint
from ecgflow.training.callbacks.divergence import StopOnDivergence
from ecgflow.training.callbacks.plateau import OnPlateau
from ecgflow.training.trainers import training_trainer
from ecgflow.utils.devices import announce
from ecgflow.utils.files import atomic
from ecgflow.utils.ranks import Ranks

_log = logging.getLogger(__name__)


def train(experiment: Experiment, run: RunFolder, ranks: Ranks) -> Trainer:
    """Afterwards, every rank's model has the weights of the best epoch."""
    data = experiment.data
    resumed, best = ranks.on_first(lambda: _earlier_training(run))
    score = best["score"] if best else None
    callbacks: list[Callback] = [
        StopOnDivergence(ranks),
        RunCheckpoints(run.best, run.last, experiment.monitor, score, experiment.seed, ranks),
    ]
    if (lowers_rate := experiment.model.hparams["scheduler"] == "plateau") or experiment.patience:
        callbacks.append(OnPlateau(experiment.monitor, lowers_rate, experiment.patience))
    arguments = experiment.trainer_arguments
    trainer = training_trainer(arguments, callbacks, RunCheckpointIO(resumed), run.logs)
    announce(trainer.strategy.root_device, ranks.count)
    start = run.last if resumed else None
    del resumed  # With its optimiser, it is three times the network's size.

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
        data.fit_pipeline()
        checkpoint = {"state_dict": {}, "epoch": 0, "ECGDataModule": data.state_dict()}
        ranks.on_first(lambda: write_checkpoint(checkpoint, run.last))
    ranks.on_first(lambda: _load_best(experiment, run))
    ranks.share(experiment.model.backbone)
    ranks.share(data.pipeline)
    return trainer


def _earlier_training(run: RunFolder) -> tuple[dict[str, Any] | None, dict[str, Any] | None]:
    """last.ckpt, and the validation of best.ckpt."""
    if not run.last.is_file():
        return None, None
    best = best_validation(run) if run.best.is_file() else None
    last = read_checkpoint(run.last)
    _log.info("Training goes on from the end of epoch %d", last["epoch"])
    return last, best


def best_validation(run: RunFolder) -> dict[str, Any] | None:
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
