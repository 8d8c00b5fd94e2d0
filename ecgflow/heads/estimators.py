"""The built-in heads. Those that measure distances work on standardised features.

`data_task` is classification or regression, and ecgflow supplies it.
"""

import importlib
import math
from typing import Any, Literal

from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression, Ridge, SGDClassifier, SGDRegressor
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR

from ecgflow.errors import EcgflowError

_CLASSES, _NUMBERS = "classification", "regression"


def svm(
    C: float = 1.0,
    kernel: Literal["rbf", "linear", "poly", "sigmoid"] = "rbf",
    gamma: float | Literal["scale", "auto"] = "scale",
    data_task: str = _CLASSES,
) -> Any:
    """An SVM with Platt's probabilities from five folds of its input, or one for numbers."""
    if data_task == _NUMBERS:  # C and its margin are in the target's unit, so that is scaled too.
        regressor = make_pipeline(StandardScaler(), SVR(C=C, kernel=kernel, gamma=gamma))
        return TransformedTargetRegressor(regressor, transformer=StandardScaler())
    machine = SVC(C=C, kernel=kernel, gamma=gamma)
    return make_pipeline(StandardScaler(), CalibratedClassifierCV(machine, ensemble=False))


def knn(
    neighbors: int = 5,
    weights: Literal["uniform", "distance"] = "uniform",
    data_task: str = _CLASSES,
) -> Pipeline:
    """The vote, or the mean, of the nearest training windows."""
    kind = KNeighborsRegressor if data_task == _NUMBERS else KNeighborsClassifier
    return make_pipeline(StandardScaler(), kind(neighbors, weights=weights, algorithm="brute"))


def logistic(C: float = 1.0) -> Pipeline:
    """Multinomial logistic regression with an L2 penalty."""
    return make_pipeline(StandardScaler(), LogisticRegression(C=C, max_iter=2000))


def ridge(alpha: float = 100.0) -> Pipeline:
    """Linear regression with an L2 penalty."""
    return make_pipeline(StandardScaler(), Ridge(alpha))


def sgd(
    alpha: float = 1e-4,
    epochs: int = 5,
    num_features: int | None = None,
    seed: int = 0,
    data_task: str = _CLASSES,
) -> Pipeline:
    """Logistic regression of each class against the rest, or linear regression, by descent."""
    # A standardised window's squared length is about its number of features.
    step = 0.5 / (num_features or 100)
    kind, loss = SGDClassifier, "log_loss"
    if data_task == _NUMBERS:  # Nothing bounds its gradient, so an unusual window needs the room.
        kind, loss, step = SGDRegressor, "squared_error", step / 5
    machine = kind(
        loss,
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
    data_task: str = _CLASSES,
) -> Any:
    """By default, a split chooses among log2(n) + 1 features, as in Bassiouni et al. (2022)."""
    if max_features is None and num_features:
        max_features = int(math.log2(num_features)) + 1
    return (RandomForestRegressor if data_task == _NUMBERS else RandomForestClassifier)(
        trees, max_depth=max_depth, max_features=max_features or "log2", random_state=seed
    )


def xgboost(
    trees: int = 100, max_depth: int = 6, lr: float = 0.3, seed: int = 0, data_task: str = _CLASSES
) -> Any:
    """Gradient-boosted trees on the log loss or the squared error, with XGBoost's defaults."""
    package = imported_xgboost()
    return (package.XGBRegressor if data_task == _NUMBERS else package.XGBClassifier)(
        booster="gbtree",
        n_estimators=trees,
        max_depth=max_depth,
        learning_rate=lr,
        random_state=seed,
    )


def imported_xgboost() -> Any:
    try:
        return importlib.import_module("xgboost")
    except ImportError as error:
        raise EcgflowError(
            "The head xgboost needs XGBoost. Install it with: pip install 'ecgflow[xgboost]'"
        ) from error


vars(sgd)["_streams"] = True
vars(svm)["_most_windows"] = 50_000, "a kernel SVM's time grows with their square, or faster"
vars(knn)["_most_windows"] = 200_000, "it keeps them all, and compares each new window with each"

vars(random_forest)["_stored_as_arrays"] = vars(xgboost)["_stored_as_arrays"] = True
# What their skops files held before format 3: only numbers, in types that skops does not list.
vars(random_forest)["trusted_types"] = ("sklearn.tree._tree.Tree",)
vars(xgboost)["trusted_types"] = (
    "xgboost.core.Booster",
    "xgboost.sklearn.XGBClassifier",
    "xgboost.sklearn.XGBRegressor",
)
