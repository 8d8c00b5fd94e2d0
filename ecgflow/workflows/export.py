"""Writing a run's model as an ONNX file."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from ecgflow.errors import EcgflowError
from ecgflow.runs.folder import RunFolder
from ecgflow.runs.pretrained import BundledRun

if TYPE_CHECKING:
    from ecgflow.export.converting import Export

_EXTRA = ("onnx", "onnxruntime", "onnxscript", "skl2onnx")


def export_run(
    run: RunFolder, out: str | os.PathLike[str] | None, head: str | None
) -> tuple[Path, "Export"]:
    if missing := [package for package in _EXTRA if find_spec(package) is None]:
        raise EcgflowError(
            f"export needs {', '.join(missing)}. Install with: pip install 'ecgflow[onnx]'"
        )
    from ecgflow.export.writing import write_export

    usual = (
        Path(f"{run.path.name}.onnx") if isinstance(run, BundledRun) else run.path / "model.onnx"
    )
    file = Path(out).expanduser() if out else usual
    return file, write_export(run, file.resolve(), head)
