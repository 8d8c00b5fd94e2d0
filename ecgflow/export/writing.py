"""Putting a run's export on disk."""

from pathlib import Path

from onnx import ModelProto

from ecgflow.errors import EcgflowError
from ecgflow.export.checking import trial_windows
from ecgflow.export.converting import PRODUCER, Export, convert
from ecgflow.inference.model import StoredModel
from ecgflow.runs.folder import RunFolder
from ecgflow.utils.files import atomic


def write_export(folder: RunFolder, out: Path, head: str | None) -> Export:
    """Without `head`, the one that `predict` uses."""
    model = StoredModel(folder)
    label = model.default_label if head is None else head
    if out.exists() and not _is_export(out):
        raise EcgflowError(
            f"{out} exists, and is not an earlier export. Choose another --out, or remove it first."
        )
    with atomic(out) as scratch:
        scratch.touch()  # A folder that cannot be written to fails before the work, not after.
        export = convert(model, label, trial_windows(folder, model.description))
        scratch.write_bytes(export.content)
    model.description.warn_if_simulated()
    return export


def _is_export(path: Path) -> bool:
    content = path.read_bytes() if path.is_file() else b""
    try:
        return ModelProto.FromString(content).producer_name == PRODUCER
    except Exception:  # onnx has no name of its own for protobuf's errors.
        return False
