"""Reading a trained network from a checkpoint, without Lightning."""

from pathlib import Path
from typing import Any

import torch

from ecgflow.errors import EcgflowError


def load_trained(path: Path, backbone: torch.nn.Module, pipeline: torch.nn.Module) -> int:
    """Put the weights and the fitted statistics into the modules. Returns the epoch."""
    checkpoint = read_checkpoint(path)
    try:
        weights = {k: v for k, v in checkpoint["state_dict"].items() if not k.startswith("loss.")}
        backbone.load_state_dict({k.removeprefix("backbone."): v for k, v in weights.items()})
        pipeline.load_state_dict(checkpoint["ECGDataModule"]["pipeline"])
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise EcgflowError(f"Cannot load {path}: {error}") from error
    return checkpoint["epoch"]


def read_checkpoint(path: Path, mmap: bool = False) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=mmap)
        if not isinstance(checkpoint, dict) or not {"epoch", "state_dict"} <= set(checkpoint):
            raise ValueError("it is no checkpoint of a run")
        return checkpoint
    except Exception as error:  # torch reports a damaged file with many types of exception.
        # Torch's own text for a pickled object advises loading it unsafely.
        unsafe = "weights_only" in str(error)
        reason = "it is not a file of tensors and primitives alone" if unsafe else error
        raise EcgflowError(f"Cannot load {path}: {reason}") from error
