"""Time and peak memory of `predict` and `analyze` for 2.4 and 24 hours.

python benchmarks/predict_long.py [windows] [beats] [af] [analyze]

The signal is simulated, and the model of windows is barely trained: neither changes the work.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FS, HOURS = 250, (0.1, 2.4, 24)
QUICK = ["--trainer.max_epochs=1", "--explain.explainer=null", "--report=false"]
ECGFLOW = [sys.executable, "-m", "ecgflow"]
CASES = [
    ("windows", ".hea"),
    ("windows", ".edf"),
    ("windows", ".csv"),
    ("beats", ".hea"),
    ("af", ".hea"),
    ("analyze", ".hea"),
]


def prepare(folder: Path) -> None:
    import edfio
    import numpy as np

    import ecgflow
    from ecgflow.datasets.simulated import simulate

    six_minutes = np.rint(simulate("ARR", 360, np.random.default_rng(0)) * 200).astype("<i2")
    rows = "".join(f"{a / 200},{b / 200}\n" for a, b in six_minutes.tolist())
    for hours in HOURS:
        name, repeats = name_of(hours), round(hours * 10)
        steps = np.tile(six_minutes, (repeats, 1))
        steps.tofile(folder / f"{name}.dat")
        lines = [f"{name}.dat 16 200/mV 16 0 0 0 0 {lead}\n" for lead in ("II", "V1")]
        (folder / f"{name}.hea").write_text(f"{name} 2 {FS} {len(steps)}\n{''.join(lines)}")
        (folder / f"{name}.csv").write_text(f"Sampling rate: {FS} Hz\nII,V1\n" + rows * repeats)
        signals = [
            edfio.EdfSignal(lead / 200, FS, label=label, physical_dimension="mV")
            for label, lead in zip(("II", "V1"), steps.T, strict=True)
        ]
        edfio.Edf(signals).write(folder / f"{name}.edf")

    quick = dict(flag.removeprefix("--").split("=") for flag in QUICK)
    ecgflow.fit("demo.yaml", out=folder / "windows", overrides=quick)


def name_of(hours: float) -> str:
    return f"minutes{round(hours * 60)}"


def measure(command: list[str]) -> tuple[float, float]:
    """Seconds, and the most resident memory in MiB."""
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"Failed: {' '.join(command)}")
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return time.perf_counter() - start, usage.ru_maxrss / unit


def main(wanted: list[str]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        # In a process of its own, because a child's peak memory starts at its parent's.
        subprocess.run(
            [sys.executable, __file__, "prepare", scratch], check=True, stdout=sys.stderr
        )
        print("| Model | File | 0.1 h | 2.4 h | 24 h | s an hour, to 2.4 h | to 24 h | Memory |")
        print("|---" * 8 + "|")
        for model, ending in (case for case in CASES if case[0] in wanted or not wanted):
            outputs = [f"--out={scratch}/out.csv", f"--wfdb={scratch}/marks"]
            files = [f"{scratch}/{name_of(hours)}{ending}" for hours in HOURS]
            run = f"{scratch}/{model}" if model == "windows" else model
            command = ["predict", run, *outputs]
            if model == "analyze":
                command = ["analyze", f"--out={scratch}/analysis"]
            runs = [measure([*ECGFLOW, *command, file]) for file in files]
            cells = [f"{seconds:.1f} s, {peak:.0f} MiB" for seconds, peak in runs]
            cells += [f"{(runs[n][0] - runs[0][0]) / (HOURS[n] - HOURS[0]):.2f}" for n in (1, 2)]
            growth = runs[2][1] / runs[1][1] - 1
            print(f"| {model} | {ending} | {' | '.join(cells)} | {growth:+.0%} |", flush=True)
        for page in Path(scratch).glob(f"analysis/{name_of(HOURS[-1])}/report.html"):
            print(f"\nThe report of {HOURS[-1]} hours takes {page.stat().st_size / 1e6:.1f} MB.")


if __name__ == "__main__":
    prepare(Path(sys.argv[2])) if sys.argv[1:2] == ["prepare"] else main(sys.argv[1:])
