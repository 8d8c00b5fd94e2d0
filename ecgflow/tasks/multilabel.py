"""A multi-label head, made of ordinary ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class PerClass:
    """One binary estimator for each class. scikit-learn's own cannot weight each differently."""

    estimators: list[Any]

    def predict_proba(self, features: NDArray[np.float32]) -> NDArray[np.float64]:
        return np.column_stack([each.predict_proba(features)[:, 1] for each in self.estimators])
