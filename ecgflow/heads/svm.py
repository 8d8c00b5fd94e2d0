"""The papers' support vector machine."""

from typing import Literal

from sklearn.calibration import CalibratedClassifierCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC


def svm(
    C: float = 1.0,
    kernel: Literal["rbf", "linear", "poly", "sigmoid"] = "rbf",
    gamma: float | Literal["scale", "auto"] = "scale",
) -> Pipeline:
    """An SVM on standardised features, with Platt's probabilities from five folds of its input."""
    machine = SVC(C=C, kernel=kernel, gamma=gamma)
    return make_pipeline(StandardScaler(), CalibratedClassifierCV(machine, ensemble=False))
