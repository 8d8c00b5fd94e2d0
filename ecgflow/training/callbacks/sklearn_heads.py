"""Fitting each head's temperature on the validation split."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ecgflow.heads.features import open_features
from ecgflow.heads.head import SOFTMAX, FittedHead
from ecgflow.heads.streaming import probabilities_of
from ecgflow.metrics.calibration import fit_temperature
from ecgflow.runs.folder import Description, RunFolder
from ecgflow.training.evaluation import Evaluator

_log = logging.getLogger(__name__)


def calibrate(evaluator: Evaluator, run: RunFolder) -> None:
    """Write the temperatures of the network and of the fitted heads into run.json."""
    data, parts = evaluator.data, []
    network = FittedHead(multilabel=data.task.multilabel)
    if evaluator.model.backbone_component:
        evaluator.run("val", lambda output: parts.append(network.probabilities(output.logits, {})))

    def write() -> None:
        found, targets = {}, data.targets_of(data.windows_in("val"))
        if parts:
            found[SOFTMAX] = _temperature(SOFTMAX, np.concatenate(parts), targets)
        run.write_description(with_temperatures(run, run.read_description(unfinished=True), found))

    data.ranks.on_first(write)


def with_temperatures(
    run: RunFolder, description: Description, known: Mapping[str, float]
) -> Description:
    """The network's is taken from `known`, and the other heads' come from their features."""
    temperatures = {SOFTMAX: known[SOFTMAX]} if description.backbone else {}
    for head in description.resolved_heads():
        val = open_features(run.features / "val.npz", head.tap)
        probabilities = probabilities_of(head.load(run.heads).estimator, val.values)
        temperatures[head.label] = _temperature(head.label, probabilities, val.targets)
    return replace(description, temperatures=temperatures)


def _temperature(
    label: str, probabilities: NDArray[np.float64], targets: NDArray[np.int64]
) -> float:
    temperature = fit_temperature(probabilities, targets)
    _log.info("The validation windows give %s a temperature of %.2f", label, temperature)
    return temperature
