"""ECG classification on PyTorch Lightning, scored on people the model has never seen.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ecgflow.errors import EcgflowError, EcgflowWarning
from ecgflow.registry import available, create, register

if TYPE_CHECKING:
    from ecgflow.datasets.dataset import Recording
    from ecgflow.inference.predictor import load
    from ecgflow.io.reading import read
    from ecgflow.io.record import Record
    from ecgflow.workflows.fit import fit

__version__ = "0.1.0"

__all__ = [
    "EcgflowError",
    "EcgflowWarning",
    "Record",
    "Recording",
    "__version__",
    "available",
    "create",
    "fit",
    "load",
    "read",
    "register",
]

# Imported on first use, so that `import ecgflow` does not import torch.
_LAZY = {
    "Record": "ecgflow.io.record",
    "Recording": "ecgflow.datasets.dataset",
    "fit": "ecgflow.workflows.fit",
    "load": "ecgflow.inference.predictor",
    "read": "ecgflow.io.reading",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'ecgflow' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return __all__
