"""Making rare classes count for more, in the loss or in the draw of an epoch's windows."""

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError


def require_balance(key: str, balance: float) -> None:
    if not 0 <= balance <= 1:
        raise EcgflowError(f"{key} must be from 0 to 1, but is {balance}.")


def class_weights(targets: NDArray[np.int64], balance: float) -> NDArray[np.float64]:
    """Each class's count to the power of `-balance`, scaled so that the mean window has 1.

    With several labels, it is the weight of having a class, where lacking it has 1.
    """
    if targets.ndim > 1:
        having = targets.sum(0)
        return ((len(targets) - having).clip(min=1) / having) ** balance
    weights = np.bincount(targets).astype(float) ** -balance
    return weights / weights[targets].mean()
