"""One device within a SLURM allocation of several tasks."""

import os
from collections.abc import Mapping
from typing import Any

from pytorch_lightning.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from ecgflow.errors import EcgflowError


def environment_for(arguments: Mapping[str, Any], plugins: list[Any]) -> list[Any]:
    """A plug-in to add. Lightning refuses `--ntasks 2`, though people ask so for two cores."""
    tasks = os.environ.get("SLURM_NTASKS", "1")
    is_refused = tasks not in ("0", "1") and "SLURM_NTASKS_PER_NODE" not in os.environ
    is_chosen = any(isinstance(each, ClusterEnvironment) for each in plugins)
    if (
        not (is_refused and SLURMEnvironment.detect())
        or is_chosen
        or TorchElasticEnvironment.detect()
    ):
        return []
    devices = arguments.get("devices", 1)
    is_one = len(devices) == 1 if isinstance(devices, list) else str(devices) in ("1", "auto")
    if not is_one or arguments.get("num_nodes", 1) > 1:
        raise EcgflowError(
            f"The SLURM job has --ntasks {tasks}. For several devices, ask for --ntasks-per-node, "
            "and set trainer.devices to the same number."
        )
    return [LightningEnvironment()]
