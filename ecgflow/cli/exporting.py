"""The command that writes a run's model as an ONNX file."""

from argparse import Namespace


def export(arguments: Namespace) -> None:
    from ecgflow.export.checking import BATCH_SIZES, TOLERANCE, WINDOWS
    from ecgflow.runs.pretrained import run_named
    from ecgflow.workflows.export import export_run

    out, done = export_run(run_named(arguments.run), arguments.out, arguments.head)
    lines = [
        f"Head: {done.head}",
        f"Checked in onnxruntime on {WINDOWS} windows, in batches of "
        f"{', '.join(map(str, BATCH_SIZES))}, with a tolerance of {TOLERANCE:g}.",
        f"Largest difference in {done.output}: {done.difference:.1e}",
        f"Largest relative difference in a part's output: {done.part_difference:.1e}",
    ]
    if done.ties:
        lines.append(
            f"Left out of the first: {done.ties} window(s) so near a threshold of the head that "
            "rounding decides."
        )
    lines.append(f"File: {out} ({len(done.content) / 1e6:.1f} MB)")
    print(*lines, sep="\n", file=arguments.stdout)
