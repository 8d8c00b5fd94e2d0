"""The built-in heads. Those that measure distances work on standardised features."""

import math
from typing import Any, Literal

from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from ecgflow.errors import EcgflowError


def svm(
    C: float = 1.0,
    kernel: Literal["rbf", "linear", "poly", "sigmoid"] = "rbf",
    gamma: float | Literal["scale", "auto"] = "scale",
) -> Pipeline:
    """An SVM with Platt's probabilities from five folds of its input."""
    machine = SVC(C=C, kernel=kernel, gamma=gamma)
    return make_pipeline(StandardScaler(), CalibratedClassifierCV(machine, ensemble=False))


def knn(neighbors: int = 5, weights: Literal["uniform", "distance"] = "uniform") -> Pipeline:
    """The vote of the nearest training windows."""
    voter = KNeighborsClassifier(neighbors, weights=weights, algorithm="brute")
    return make_pipeline(StandardScaler(), voter)


def logistic(C: float = 1.0) -> Pipeline:
    """Multinomial logistic regression with an L2 penalty."""
    return make_pipeline(StandardScaler(), LogisticRegression(C=C, max_iter=2000))


def sgd(
    alpha: float = 1e-4, epochs: int = 5, num_features: int | None = None, seed: int = 0
) -> Pipeline:
    """Logistic regression of each class against the rest, by averaged stochastic descent."""
    # A standardised window's squared length is about its number of features.
    step = 0.5 / (num_features or 100)
    machine = SGDClassifier(
        "log_loss",
        alpha=alpha,
        max_iter=epochs,
        tol=None,
        learning_rate="constant",
        eta0=step,
        average=True,
        random_state=seed,
    )
    return make_pipeline(StandardScaler(), machine)


def random_forest(
    trees: int = 100,
    max_depth: int | None = None,
    max_features: int | None = None,
    num_features: int | None = None,
    seed: int = 0,
) -> RandomForestClassifier:
    """By default, a split chooses among log2(n) + 1 features, as in Bassiouni et al. (2022)."""
    if max_features is None and num_features:
        max_features = int(math.log2(num_features)) + 1
    return RandomForestClassifier(
        trees, max_depth=max_depth, max_features=max_features or "log2", random_state=seed
    )


def xgboost(trees: int = 100, max_depth: int = 6, lr: float = 0.3, seed: int = 0) -> Any:
    """Gradient-boosted trees on the log loss, with XGBoost's defaults."""
    try:
        from xgboost import XGBClassifier
    except ImportError as error:
        raise EcgflowError(
            "The head xgboost needs XGBoost. Install it with: pip install 'ecgflow[xgboost]'"
        ) from error
    return XGBClassifier(
        booster="gbtree",
        n_estimators=trees,
        max_depth=max_depth,
        learning_rate=lr,
        random_state=seed,
    )


vars(sgd)["_streams"] = True
vars(svm)["_most_windows"] = 50_000, "a kernel SVM's time grows with their square, or faster"
vars(knn)["_most_windows"] = 200_000, "it keeps them all, and compares each new window with each"

# Parts of the fitted heads that hold only numbers, but are not on skops's own list.
vars(random_forest)["trusted_types"] = ("sklearn.tree._tree.Tree",)
vars(xgboost)["trusted_types"] = ("xgboost.core.Booster", "xgboost.sklearn.XGBClassifier")
