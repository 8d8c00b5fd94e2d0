"""A config's model as a scikit-learn classifier or regressor."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pytorch_lightning.utilities.seed import isolate_rng
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted

from ecgflow.config.experiment import Experiment, content_of, parse_experiment
from ecgflow.config.python_values import Config, from_python
from ecgflow.data.array_checks import checked_labels, checked_windows
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.errors import EcgflowError
from ecgflow.inference.model import Model
from ecgflow.runs.folder import RunFolder
from ecgflow.tasks.base import TaskKind
from ecgflow.training.callbacks.progress import quiet_lightning
from ecgflow.training.distributed.job import joined
from ecgflow.workflows.preflight import preflight
from ecgflow.workflows.training import train

# The other keys of `data` choose, cut and test recordings. Here the caller has done that.
_DATA_KEYS = (
    *("fs", "context", "pipeline", "val_fraction", "val_per_class", "seed"),
    *("class_balance", "batch_size", "num_workers"),
)
_SECTIONS = ("data", "model", "trainer", "heads")


@contextmanager
def _own_random_numbers() -> Iterator[None]:
    """A config seeds everything, which must not reach the splits and searches around a fit."""
    before = {name: os.environ.get(name) for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")}
    try:
        with isolate_rng():
            yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


class _Estimator(
    ClassNamePrefixFeaturesOutMixin,  # type: ignore[misc]
    TransformerMixin,  # type: ignore[misc]
    BaseEstimator,  # type: ignore[misc]
):
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}
    _task: ClassVar[TaskKind]

    def __init__(
        self,
        config: Config = "resnet1d.yaml",
        *,
        fs: float | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        self.config, self.fs, self.overrides = config, fs, overrides

    def set_params(self, **params: Any) -> Self:
        """Set the constructor's arguments. A name such as `model__lr` goes into `overrides`."""
        keys = [key for key in params if key.partition("__")[0] in _SECTIONS]
        added = {key.replace("__", "."): params.pop(key) for key in keys}
        super().set_params(**params)
        if added:
            self.overrides = {**(self.overrides or {}), **added}
        return self

    @quiet_lightning()
    @_own_random_numbers()
    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Train on the windows, and keep the epoch that does best on some held-out subjects.

        Args:
            X: [windows, leads, samples] or [windows, samples], in mV.
            y: As for `ECGDataModule.from_arrays`.
            groups: Who each window is from. No one is in both training and validation.
        """
        if y is None:
            name = type(self).__name__
            raise EcgflowError(f"{name} requires y to be passed, but the target y is None.")
        layer, flags, _held = from_python(self.config, self.overrides)
        content = content_of(layer)
        keys = {k: v for k, v in (content.get("data") or {}).items() if k in _DATA_KEYS}
        fs = self.fs or (self.overrides or {}).get("data.fs") or keys.get("fs")
        if fs is None:
            raise EcgflowError("Give fs, the sampling rate of the windows in Hz.")
        given = ECGDataModule.from_arrays(
            X, y, subjects=groups, fs=fs, test_fraction=0.0, task=self._task
        )
        keys |= {k: given.hparams[k] for k in ("dataset", "fs", "window", "leads", "test_fraction")}
        trainer = {"enable_progress_bar": False, "logger": False} | (content.get("trainer") or {})
        own = {"data": keys, "trainer": trainer, "explain": {"explainer": None}}
        experiment = parse_experiment([{**content, **own}], [*flags, f"--data.task={self._task}"])
        self._model, self._shape = _trained(experiment), given.settings.shape
        self._note_targets(y, len(given.store.table))
        self.n_features_in_ = len(next(iter(np.asarray(X))))
        flat = self._windows(np.zeros((1, *self._shape)))
        self._n_features_out = self._model.features(*flat, None).shape[1]
        return self

    def transform(self, X: Any) -> NDArray[np.float32]:
        """The features [windows, features] at the first head's tap, or else the backbone's."""
        windows = self._windows(X)
        return self._model.features(*windows, None)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def _note_targets(self, y: Any, windows: int) -> None:
        raise NotImplementedError

    def _outputs(self, x: Any) -> NDArray[np.float64]:
        windows = self._windows(x)
        return self._model.outputs(*windows, self._model.head(None))

    def _windows(
        self, x: Any
    ) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.bool_]]:
        """With their empty context, and all marked as readable."""
        check_is_fitted(self)
        if (windows := checked_windows(x)).shape[1:] != self._shape:
            raise EcgflowError(
                f"The estimator was fitted on windows of {self._shape[0]} lead(s) and "
                f"{self._shape[1]} samples, but these have the shape {windows.shape[1:]}."
            )
        return windows, np.empty((len(windows), 0), np.float32), np.ones(len(windows), bool)


class ECGClassifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    """Trains a config's pipeline, network and heads on windows in an array.

    `set_params` also takes config keys, as in `model__lr` for `model.lr`, so that a search can
    vary them.

    Args:
        config: A YAML file, the name of a bundled one, or a dict, as for `ecgflow.fit`. Its keys
            that choose, cut or test recordings are left out.
        fs: The sampling rate of the windows in Hz. By default, the config's.
        overrides: Dotted keys as on the command line, such as `{"trainer.max_epochs": 5}`.

    Attributes:
        classes_: The labels, in the order of `predict_proba`'s columns.
        n_features_in_: The length of the second axis of the training windows.
    """

    _task = "classification"

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        """The probabilities [windows, classes] of the first head, or else of the network."""
        return self._outputs(X)

    def predict(self, X: Any) -> NDArray[Any]:
        """A label for each window. With multi-label data, a column of 0 and 1 for each class."""
        probabilities = self.predict_proba(X)
        decided = self._model.head(None).task.for_classes("predict").decide(probabilities)
        return decided if decided.shape == probabilities.shape else self.classes_[decided]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _note_targets(self, y: Any, windows: int) -> None:
        # From y itself: the data may share the arrays of an earlier fit, whose 1 was a 1.0.
        self.classes_ = checked_labels(y, windows).classes


class ECGRegressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    """As ECGClassifier, for one or several numbers for each window.

    A config's head `logistic` becomes `ridge`. The other built-in heads estimate numbers too.
    """

    _task = "regression"

    def predict(self, X: Any) -> NDArray[np.float64]:
        """The estimates of the first head, or else of the network, in the shape that `y` had."""
        return self._outputs(X).reshape(-1, *self._target_shape)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _note_targets(self, y: Any, windows: int) -> None:
        self._target_shape = tuple(np.shape(y))[1:]


def _trained(experiment: Experiment) -> Model:
    """The first steps of `ecgflow fit`, in a folder that is thrown away."""
    model, data, heads = experiment.model, experiment.data, experiment.sklearn_heads(None)
    model.has_warned_of_objects = True  # Nothing is kept that would have to be rebuilt.
    with tempfile.TemporaryDirectory() as folder, joined(experiment.trainer) as ranks:
        data.ranks = ranks
        ranks.on_each(lambda: preflight(experiment, has_trained=False, stores_heads=False))
        trainer = train(experiment, RunFolder(ranks.on_first(lambda: folder)), ranks)
        heads.fit(model.to(trainer.strategy.root_device), data)
    return Model(data.pipeline, model.backbone, heads.fitted, data.batch_size)
