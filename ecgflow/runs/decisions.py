"""The columns that every table of predictions ends with."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

UNREADABLE = "unreadable"


def decision_columns(probabilities: NDArray[np.float64], classes: Sequence[str]) -> dict[str, Any]:
    """`predicted` and `p_<class>`. A row of NaN stands for a window that could not be read."""
    likeliest = np.asarray(classes)[probabilities.argmax(1)]
    predicted = np.where(np.isnan(probabilities).any(1), UNREADABLE, likeliest)
    columns = {f"p_{name}": probabilities[:, number] for number, name in enumerate(classes)}
    return {"predicted": predicted, **columns}
