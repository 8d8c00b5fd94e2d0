"""Whether a decision made with 80% confidence is right 80% of the time, and making it so."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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


def least_loss_temperature(likelihood: Callable[[float], NDArray[np.float64]]) -> float:
    """The one within `_TEMPERATURES` that gives the true outcomes the least log loss."""
    from scipy.optimize import minimize_scalar

    def loss(log_temperature: float) -> float:
        of_truth = likelihood(math.exp(log_temperature))
        return float(-np.log(of_truth.clip(min=np.finfo(float).tiny)).mean())

    return math.exp(minimize_scalar(loss, bounds=np.log(_TEMPERATURES), method="bounded").x)
