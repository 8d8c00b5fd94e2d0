"""The command that writes a run's model as an ONNX file."""

from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

from ecgflow.errors import EcgflowError

_EXTRA = ("onnx", "onnxruntime", "onnxscript", "skl2onnx")


def export(arguments: Namespace) -> None:
    if missing := [package for package in _EXTRA if find_spec(package) is None]:
        raise EcgflowError(
            f"export needs {', '.join(missing)}. Install with: pip install 'ecgflow[onnx]'"
        )
    from ecgflow.export.checking import BATCH_SIZES, TOLERANCE, WINDOWS
    from ecgflow.export.writing import write_export
    from ecgflow.runs.pretrained import run_named

    run = run_named(arguments.run)
    out = Path(arguments.out).expanduser() if arguments.out else run.path / "model.onnx"
    done = write_export(run, out.resolve(), arguments.head)
    lines = [
        f"Head: {done.head}",
        f"Checked in onnxruntime on {WINDOWS} windows, in batches of "
        f"{', '.join(map(str, BATCH_SIZES))}, with a tolerance of {TOLERANCE:g}.",
        f"Largest difference in a probability: {done.difference:.1e}",
        f"Largest relative difference in a part's output: {done.part_difference:.1e}",
    ]
    if done.ties:
        lines.append(
            f"Left out of the first: {done.ties} window(s) so near a threshold of the head that "
            "rounding decides."
        )
    lines.append(f"File: {out} ({len(done.content) / 1e6:.1f} MB)")
    print(*lines, sep="\n", file=arguments.stdout)
