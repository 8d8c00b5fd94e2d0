"""Trying every part of a run on a few windows, so that a mistake costs no training time."""

from pathlib import Path

from ecgflow.config.experiment import Experiment
from ecgflow.errors import EcgflowError, unknown_name
from ecgflow.heads.head import taps_of
from ecgflow.heads.trial import check_protocol
from ecgflow.training.callbacks.explainer import Explainer
from ecgflow.training.module import require_float32_input
from ecgflow.training.trainers import as_list


def preflight(experiment: Experiment, has_trained: bool, stores_heads: bool = True) -> None:
    """Also loads any starting weights. What needs no data comes first: that may be a download."""
    model, data, trainer = experiment.model, experiment.data, experiment.trainer
    require_float32_input(trainer)
    if experiment.trainer_arguments["enable_checkpointing"] is False or trainer.barebones:
        raise EcgflowError(
            "A run needs its checkpoints. Remove trainer.enable_checkpointing and barebones."
        )
    if not model.backbone_component and not experiment.heads:
        raise EcgflowError("With model.backbone null, a run needs heads, as in --heads '[svm]'.")
    for head in experiment.heads:
        check_protocol(head, data.task, data.plan.split, data.subjects_known)
    widths = model.tap_widths(taps_of(experiment.heads), data.batch_size)
    if (asked := experiment.explain.component) and model.backbone_component:
        Explainer(Path(), asked.name, asked.options).check(model)
    model.has_weights = has_trained
    model.load_starting_weights()

    data.require_shares()
    data.prepare_data()
    model.fit_task(data)
    model.build_loss(data)
    experiment.sklearn_heads(Path() if stores_heads else None).check(model, data, widths)
    _check_monitors(experiment)
    model.require_schedule(trainer, data)
    if experiment.patience:
        data.require_validation("patience")


def _check_monitors(experiment: Experiment) -> None:
    stages = ["train"] if experiment.data.windows_in("val").empty else ["train", "val"]
    logged = [
        f"{stage}_{name}"
        for stage in stages
        for name in ("loss", *experiment.model.train_metrics.keys(keep_base=True))
    ]
    callbacks = as_list(experiment.trainer_arguments["callbacks"])
    # A callback from elsewhere may log more.
    if all(type(callback).__module__.startswith("pytorch_lightning.") for callback in callbacks):
        for callback in callbacks:
            if (monitor := getattr(callback, "monitor", None)) and monitor not in logged:
                raise unknown_name(f"monitor of {type(callback).__name__}", monitor, logged)
