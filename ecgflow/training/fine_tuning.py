"""Putting a parent's weights into a new network."""

import logging
from dataclasses import replace

from torch import nn

from ecgflow.backbones.checkpoints import read_checkpoint
from ecgflow.backbones.transfer import output_layer
from ecgflow.data.inputs import Inputs
from ecgflow.errors import EcgflowError, abridged, warn
from ecgflow.runs.parent import Parent
from ecgflow.training.history import History

_log = logging.getLogger(__name__)

OLD_LR_FACTOR = 0.1  # At the full rate, a small cohort undoes what the parent has learned.


def start_from(
    parent: Parent, backbone: nn.Module, name: str, inputs: Inputs, subjects: list[str]
) -> tuple[Inputs, History]:
    """Of the last layer, only the outputs that the parent has too are taken."""
    _require_same_network(parent, name, inputs)
    run, checkpoint = parent.description, read_checkpoint(parent.folder.best)
    task, places = inputs.task.continuing(run.task)
    last, state = output_layer(backbone, task.outputs), backbone.state_dict()
    stored = {k.removeprefix("backbone."): v for k, v in checkpoint["state_dict"].items()}
    unfit = {key for key in stored if key not in state and not key.startswith("loss.")}
    for key, own in state.items():
        is_last, old = key.rpartition(".")[0] == last, stored.get(key)
        if old is None or old.shape[is_last:] != own.shape[is_last:]:
            unfit.add(key)
        elif is_last:
            own[list(places)] = old[list(places.values())].to(own)
        else:
            own.copy_(old)
    if unfit:
        raise EcgflowError(
            f"The weights of {parent.name} do not fit this network, at "
            f"{abridged(sorted(unfit), 3)}. Keep its backbone_options, its number of leads and the "
            "size of its input."
        )
    new = [each for place, each in enumerate(task.output_names) if place not in places]
    _log.info(
        "Starting from %s%s", parent.name, f", with new outputs for {abridged(new)}" * bool(new)
    )
    run.warn_if_simulated()
    if not run.subjects_known:
        warn(f"{parent.name} names no subjects, so only its very recordings are found in a test.")
    statistics = checkpoint.get("ECGDataModule") if run.pipeline == inputs.pipeline else None
    return replace(inputs, task=task), History(statistics, subjects)


def _require_same_network(parent: Parent, name: str, inputs: Inputs) -> None:
    run = parent.description
    if name != run.backbone:
        raise EcgflowError(
            f"{parent.name} has the backbone {run.backbone}, and this model {name}. Leave "
            "model.backbone out, or in Python use ECGModule.from_run."
        )
    for key in ("fs", "context"):
        if (then := getattr(run, key)) != (now := getattr(inputs, key)):
            raise EcgflowError(f"{parent.name} was trained with data.{key} {then}, not {now}.")
