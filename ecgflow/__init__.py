"""ECG classification on PyTorch Lightning, scored on people the model has never seen.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ecgflow.errors import EcgflowError, EcgflowWarning
from ecgflow.registry import available, create, register

if TYPE_CHECKING:
    from ecgflow.data.datamodule import ECGDataModule
    from ecgflow.datasets.dataset import Recording
    from ecgflow.estimators import ECGClassifier, ECGRegressor
    from ecgflow.io.reading import read
    from ecgflow.io.record import Record
    from ecgflow.training.callbacks.explainer import Explainer
    from ecgflow.training.callbacks.feature_exporter import FeatureExporter
    from ecgflow.training.callbacks.sklearn_heads import SklearnHeads
    from ecgflow.training.module import ECGModule
    from ecgflow.workflows.analyze import analyze
    from ecgflow.workflows.analyze_many import analyze_many
    from ecgflow.workflows.crossval import crossval
    from ecgflow.workflows.fit import fit
    from ecgflow.workflows.score import score
    from ecgflow.workflows.trained_run import load

__version__ = "0.2.0"

__all__ = [
    "ECGClassifier",
    "ECGDataModule",
    "ECGModule",
    "ECGRegressor",
    "EcgflowError",
    "EcgflowWarning",
    "Explainer",
    "FeatureExporter",
    "Record",
    "Recording",
    "SklearnHeads",
    "__version__",
    "analyze",
    "analyze_many",
    "available",
    "create",
    "crossval",
    "fit",
    "load",
    "read",
    "register",
    "score",
]

# Imported on first use, so that `import ecgflow` does not import torch.
_LAZY = {
    "ECGClassifier": "ecgflow.estimators",
    "ECGDataModule": "ecgflow.data.datamodule",
    "ECGModule": "ecgflow.training.module",
    "ECGRegressor": "ecgflow.estimators",
    "Explainer": "ecgflow.training.callbacks.explainer",
    "FeatureExporter": "ecgflow.training.callbacks.feature_exporter",
    "Record": "ecgflow.io.record",
    "Recording": "ecgflow.datasets.dataset",
    "SklearnHeads": "ecgflow.training.callbacks.sklearn_heads",
    "analyze": "ecgflow.workflows.analyze",
    "analyze_many": "ecgflow.workflows.analyze_many",
    "crossval": "ecgflow.workflows.crossval",
    "fit": "ecgflow.workflows.fit",
    "load": "ecgflow.workflows.trained_run",
    "read": "ecgflow.io.reading",
    "score": "ecgflow.workflows.score",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'ecgflow' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return __all__
