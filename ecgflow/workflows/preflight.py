"""Trying every part of a run on a few windows, so that a mistake costs no training time."""

import copy
import itertools
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import Trainer

from ecgflow.backbones.fusion import waveform_part
from ecgflow.backbones.taps import forward_with_taps
from ecgflow.backbones.transfer import ImageNetBackbone
from ecgflow.config.experiment import Experiment
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.errors import EcgflowError, unknown_name, warn
from ecgflow.explain.output import LogOdds
from ecgflow.heads.head import Head
from ecgflow.heads.search import candidates, outcomes, subject_folds
from ecgflow.runs.results import resplit
from ecgflow.training.module import ECGClassifier
from ecgflow.training.trainers import as_list
from ecgflow.training.weights import load_weights

_TRIAL_WINDOWS_PER_CLASS = 50


def preflight(experiment: Experiment, has_trained: bool) -> None:
    """Also loads any starting weights. What needs no data comes first: that may be a download."""
    _check_trainer(experiment.trainer, experiment.trainer_arguments)
    widths = _check_backbone(experiment.model, experiment.data)
    _check_explainer(experiment)
    if not has_trained:
        _load_weights(experiment.model, experiment.data)
    _check_shares(experiment.data)
    _check_heads(experiment.heads, widths, experiment.data)
    _check_monitors(experiment)
    _check_schedule(experiment)


def _check_trainer(trainer: Trainer, arguments: dict[str, Any]) -> None:
    """Refuse the settings under which a run would come out wrong or incomplete."""
    if trainer.precision not in ("32-true", "16-mixed", "bf16-mixed"):
        raise EcgflowError(
            f"trainer.precision {trainer.precision} would also convert the raw signal. "
            "Use 32, bf16-mixed or 16-mixed."
        )
    if arguments["enable_checkpointing"] is False or trainer.barebones:
        raise EcgflowError(
            "A run needs its checkpoints. Remove trainer.enable_checkpointing and barebones."
        )


def _check_shares(data: ECGDataModule) -> None:
    ranks = data.ranks.count
    for split, fewest in {"train": 2 * ranks, "val": ranks}.items():
        if ranks > 1 and 0 < (count := len(data.windows_in(split))) < fewest:
            raise EcgflowError(
                f"The {split} split has {count} window(s), and {ranks} devices need {fewest}. "
                "Use fewer devices."
            )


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


def _check_schedule(experiment: Experiment) -> None:
    scheduler, trainer = experiment.model.scheduler, experiment.trainer
    if scheduler in ("cosine", "one-cycle") and trainer.max_epochs == trainer.max_steps == -1:
        raise EcgflowError(f"The scheduler {scheduler} needs trainer.max_epochs or max_steps.")
    needs = {
        "calibrate": experiment.calibrate,
        "patience": experiment.patience,
        "The scheduler plateau": scheduler == "plateau",
    }
    for what in (what for what, is_asked in needs.items() if is_asked):
        if experiment.data.windows_in("val").empty:
            raise EcgflowError(f"{what} needs a validation split. Set data.val_fraction above 0.")


def _check_backbone(model: ECGClassifier, data: ECGDataModule) -> dict[str, int]:
    """The number of features at each tap."""
    component, shape = model.backbone_component, data.pipeline.output_shape
    if not component and not model.taps:
        raise EcgflowError("With model.backbone null, a run needs heads, as in --heads '[svm]'.")
    name = component.name if component else None
    count = min(2, data.batch_size)
    try:
        # A copy, because a pass in training mode moves batch norm's statistics.
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            trial = copy.deepcopy(model.backbone)
            inputs, signal = torch.zeros(count, *shape), torch.zeros(count, *data.settings.shape)
            context = torch.zeros(count, data.settings.context_width)
            logits, features = forward_with_taps(trial, inputs, model.taps, signal, context)
    except EcgflowError:
        raise
    except (RuntimeError, ValueError) as error:
        raise EcgflowError(
            f"The backbone {name!r} fails on the output of data.pipeline, for a batch of the shape "
            f"{(count, *shape)}: {error}"
        ) from error
    expected = (count, len(data.classes))
    if component and (given := tuple(getattr(logits, "shape", ()))) != expected:
        raise EcgflowError(
            f"The backbone {name!r} must give one tensor of logits [batch, classes], but gave the "
            f"shape {given} in place of {expected}."
        )
    return {tap: values.shape[1] for tap, values in features.items()}


def _check_explainer(experiment: Experiment) -> None:
    if not (explainer := experiment.explain.component) or not experiment.model.backbone_component:
        return
    model = LogOdds(copy.deepcopy(experiment.model.backbone)).eval()
    background = torch.zeros(1, *experiment.data.pipeline.output_shape)
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        try:
            explainer.create(model=model, background=background, leads=1, seed=0)
        except EcgflowError:
            raise
        except Exception:
            return  # No mistake in the config. It is reported after training, which it cannot stop.


def _load_weights(model: ECGClassifier, data: ECGDataModule) -> None:
    if not (component := model.backbone_component):
        return
    if not model.weights:
        if model.frozen:
            warn("model.frozen without model.weights keeps the backbone at its random start.")
        return
    if isinstance(backbone := waveform_part(model.backbone), ImageNetBackbone):
        _require_unscaled_images([step["name"] for step in data.pipeline.description])
    load_weights(backbone, component.name, model.weights)


def _require_unscaled_images(steps: list[str]) -> None:
    before = list(itertools.takewhile(lambda step: step != "image", steps))
    rest = steps[len(before) :]
    if not rest or {"center", "zscore", "extreme-value"} & set(rest):
        raise EcgflowError(
            "ImageNet weights bring their own normalisation, for images from 0 to 1. End "
            "data.pipeline with `image`, and remove any scaling such as `center` after it. "
            f"With default options, that is --data.pipeline '[{', '.join([*before, 'image'])}]'."
        )


def check_head_protocols(
    heads: Sequence[Head], split: str, subjects_known: bool, multilabel: bool
) -> None:
    for head in heads:
        if head.resplit and multilabel:
            raise EcgflowError(
                f"resplit (head {head.label!r}) needs one class a window. Remove it."
            )
        if head.search and not subjects_known:
            raise EcgflowError(
                f"search (head {head.label!r}) keeps subjects apart, and the dataset names none."
            )
        if head.resplit and split != "window":
            raise EcgflowError(
                f"resplit (head {head.label!r}) mixes the windows of all subjects. Set data.split "
                "to window, or remove resplit."
            )


def _check_heads(heads: Sequence[Head], widths: dict[str, int], data: ECGDataModule) -> None:
    check_head_protocols(heads, data.plan.split, data.subjects_known, data.task.multilabel)
    for head in heads:
        windows = data.windows_in("train")
        train = fewest = data.targets_of(windows)
        head.check_size(len(train), widths[head.tap])
        if head.search:
            folds = subject_folds(train, windows["subject"].to_numpy(object))
            fewest = min((train[fitted] for fitted, _ in folds), key=_rarest_count)
        try:
            for options in candidates(head):
                _try_head(head.with_options(options), fewest, widths[head.tap])
            if head.resplit:
                pool = data.targets_of(data.windows)
                _try_head(head, pool[resplit(pool, head, seed=0)[0]], widths[head.tap])
        except (ValueError, TypeError, AttributeError) as error:
            sizes = data.task.members(windows["label"]).sum(0)
            counts = ", ".join(map("{} {}".format, sizes, data.classes))
            raise EcgflowError(
                f"The head {head.label!r} fails a trial on random features (the training windows "
                f"are {counts}): {error}"
            ) from error


def _rarest_count(targets: NDArray[np.int64]) -> int:
    return int(outcomes(targets).sum(0).min())


def _try_head(head: Head, targets: NDArray[np.int64], width: int) -> None:
    if targets.ndim > 1:  # Each class gets an estimator of its own. The rarest is the hardest.
        targets = min(targets.T, key=_rarest_count)
    counts = np.minimum(np.bincount(targets), _TRIAL_WINDOWS_PER_CLASS)
    few = np.repeat(np.arange(len(counts)), counts)
    features = np.random.default_rng(0).random((len(few), width), dtype=np.float32)
    with tempfile.TemporaryDirectory() as folder:
        head.save(head.fit(features, few, seed=0), Path(folder))
        head.load(Path(folder)).estimator.predict_proba(features)
