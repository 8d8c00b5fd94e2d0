"""Whether a decision made with 80% confidence is right 80% of the time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_BINS = 10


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
