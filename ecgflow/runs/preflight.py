"""Trying every part of a run on a few windows, so that a mistake costs no training time."""

import copy
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from ecgflow.backbones.taps import forward_with_taps
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.errors import EcgflowError
from ecgflow.heads.head import Head
from ecgflow.runs.results import resplit
from ecgflow.training.module import ECGClassifier

_TRIAL_WINDOWS_PER_CLASS = 50


def check_backbone(model: ECGClassifier, data: ECGDataModule) -> dict[str, int]:
    """The number of features at each tap."""
    name, shape = model.backbone_component.name, data.pipeline.output_shape
    try:
        with torch.no_grad():
            trial = copy.deepcopy(model.backbone).eval()
            logits, features = forward_with_taps(trial, torch.zeros(2, *shape), model.taps)
    except RuntimeError as error:
        raise EcgflowError(
            f"The backbone {name!r} fails on the output of data.pipeline, which has the shape "
            f"{shape}: {error}"
        ) from error
    expected = (2, len(data.classes))
    if (given := tuple(getattr(logits, "shape", ()))) != expected:
        raise EcgflowError(
            f"The backbone {name!r} must give one tensor of logits [batch, classes]. For two "
            f"windows it gave the shape {given}, not {expected}."
        )
    return {tap: values.shape[1] for tap, values in features.items()}


def check_heads(heads: Sequence[Head], widths: dict[str, int], data: ECGDataModule) -> None:
    for head in heads:
        if head.resplit and data.split != "window":
            raise EcgflowError(
                f"resplit (head {head.label!r}) mixes the windows of all subjects. Set data.split "
                "to window, or remove resplit."
            )
        train = data.targets_of(data.windows_in("train"))
        try:
            _try_head(head, train, widths[head.tap])
            if head.resplit:
                pool = data.targets_of(data.windows)
                _try_head(head, pool[resplit(pool, head, seed=0)[0]], widths[head.tap])
        except (ValueError, TypeError, AttributeError) as error:
            counts = ", ".join(map("{} {}".format, np.bincount(train), data.classes))
            raise EcgflowError(
                f"The head {head.label!r} fails a trial on random features (the training windows "
                f"are {counts}): {error}"
            ) from error


def _try_head(head: Head, targets: NDArray[np.int64], width: int) -> None:
    counts = np.minimum(np.bincount(targets), _TRIAL_WINDOWS_PER_CLASS)
    few = np.repeat(np.arange(len(counts)), counts)
    features = np.random.default_rng(0).random((len(few), width), dtype=np.float32)
    with tempfile.TemporaryDirectory() as folder:
        head.save(head.fit(features, few, seed=0), Path(folder))
        head.load(Path(folder)).estimator.predict_proba(features)
