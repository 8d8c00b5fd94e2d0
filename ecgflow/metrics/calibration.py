"""Whether a decision made with 80% confidence is right 80% of the time, and making it so."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgflow.tasks.base import decided

_BINS = 10
# A validation split without an error would drive the temperature to zero.
_TEMPERATURES = (0.25, 10.0)


class Reliability(NamedTuple):
    """For each bin of confidence that holds a decision."""

    confidence: NDArray[np.float64]
    accuracy: NDArray[np.float64]
    share: NDArray[np.float64]

    @property
    def error(self) -> float:
        """The expected calibration error of Naeini et al. (2015)."""
        return float(self.share @ np.abs(self.confidence - self.accuracy))


def reliability(confidence: NDArray[np.float64], correct: NDArray[np.bool_]) -> Reliability:
    bins = np.searchsorted(np.linspace(0, 1, _BINS + 1)[1:-1], confidence)
    counts, *sums = (np.bincount(bins, weights) for weights in (None, confidence, correct))
    mean_confidence, accuracy = (total[counts > 0] / counts[counts > 0] for total in sums)
    return Reliability(mean_confidence, accuracy, counts[counts > 0] / len(bins))


def decision_reliability(
    probabilities: NDArray[np.floating], targets: NDArray[np.int64]
) -> Reliability:
    """With several labels, each class of a window is a decision of its own."""
    if targets.ndim == 1:
        return reliability(probabilities.max(1), probabilities.argmax(1) == targets)
    confidence = np.maximum(probabilities, 1 - probabilities)
    return reliability(confidence.ravel(), (decided(probabilities, True) == targets).ravel())


def tempered(
    probabilities: NDArray[np.float64], temperature: float, multilabel: bool
) -> NDArray[np.float64]:
    """As if the logits were divided by the temperature (Guo et al., 2017). No decision changes."""
    if temperature == 1:
        return probabilities
    powers = probabilities ** (1 / temperature)
    if multilabel:
        return powers / (powers + (1 - probabilities).clip(min=0) ** (1 / temperature))
    return powers / powers.sum(1, keepdims=True)


def fit_temperature(probabilities: NDArray[np.float64], targets: NDArray[np.int64]) -> float:
    """The one within `_TEMPERATURES` that gives the least log loss."""
    from scipy.optimize import minimize_scalar

    def loss(log_temperature: float) -> float:
        chances = tempered(probabilities, math.exp(log_temperature), targets.ndim > 1)
        if targets.ndim > 1:
            of_truth = np.where(targets > 0, chances, 1 - chances)
        else:
            of_truth = chances[np.arange(len(targets)), targets]
        return float(-np.log(of_truth.clip(min=np.finfo(float).tiny)).mean())

    return math.exp(minimize_scalar(loss, bounds=np.log(_TEMPERATURES), method="bounded").x)
