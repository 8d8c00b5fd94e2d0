"""Time and private memory of `ecgflow fit` at 100,000 and 1,000,000 windows, on Linux.

python benchmarks/large_cohort.py

The signal is simulated and the network is small, so that the cohort's own costs stand out.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

SIZES = (100_000, 1_000_000)
WINDOWS_PER_SUBJECT = 1000  # Two leads of 1,000 s, in windows of 2 s.
MOST_MEMORY, MOST_TIME = 1.5, 1.2  # The larger run over the smaller; time for each window.
# The words with which each stage begins.
STAGES = {
    "Start-up": "",
    "Preparing": "Preparing",
    "Training": "Run folder:",
    "Features": "Exporting",
    "Head and scores": "Fitting the head",
    "Explanation and report": "The model and its scores",
}


def config(windows: int) -> dict:
    share, extra = divmod(windows, 3)
    return {
        "data": {
            "dataset": "simulated",
            "dataset_options": {
                "subjects_per_class": share // WINDOWS_PER_SUBJECT + 1,
                "duration_s": 1000,
            },
            "windows_per_class": {"ARR": share + extra, "CHF": share, "NSR": share},
            "window": 256,
            "pipeline": ["zscore", "center"],
            "batch_size": 256,
        },
        "model": {"backbone": "cnn1d"},
        "heads": ["sgd"],
        "trainer": {"max_epochs": 1},
    }


def private_mib(pid: int) -> float:
    """Mapped files are left out: the system takes their pages back when it needs them."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    kinds = ("RssAnon:", "RssShmem:", "VmSwap:")
    return sum(int(line.split()[1]) for line in lines if line.startswith(kinds)) / 1024


def measure(windows: int, folder: Path) -> dict[str, tuple[float, float]]:
    """Each stage's seconds and peak memory, from a look every 10 ms."""
    (file := folder / "large.yaml").write_text(json.dumps(config(windows)))
    environment = os.environ | {"ECGFLOW_CACHE": str(folder / "cache")}
    command = [sys.executable, "-m", "ecgflow"]
    # Simulating stands in for a download, and is not timed.
    subprocess.run([*command, "download", "-c", file], env=environment, check=True, stdout=2)

    began = {"Start-up": time.perf_counter()}
    process = subprocess.Popen(
        [*command, "fit", "-c", file, "--out", folder / "run"],
        env=environment,
        stdout=2,
        stderr=subprocess.PIPE,
        text=True,
    )

    def follow() -> None:
        for line in process.stderr:
            sys.stderr.write(line)
            for stage, words in STAGES.items():
                if line.startswith(words):
                    began.setdefault(stage, time.perf_counter())

    threading.Thread(target=follow).start()
    peaks = dict.fromkeys(STAGES, 0.0)
    while process.poll() is None:
        stage = [*began][-1]
        peaks[stage] = max(peaks[stage], private_mib(process.pid))
        time.sleep(0.01)
    if process.returncode or not (folder / "run" / "report.html").is_file():
        raise SystemExit("fit failed")
    counts = json.loads((folder / "run" / "metrics.json").read_text())["counts"]
    if (used := sum(side["windows"] for side in counts.values())) != windows:
        raise SystemExit(f"The run has {used} windows, not {windows}")
    times = [*began.values(), time.perf_counter()]
    stages = {stage: (times[n + 1] - times[n], peaks[stage]) for n, stage in enumerate(STAGES)}
    return stages | {"Whole command": (times[-1] - times[0], max(peaks.values()))}


def main() -> None:
    runs = []
    for windows in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            runs.append(measure(windows, Path(folder)))
    print(f"| Stage | {SIZES[0]:,} windows | {SIZES[1]:,} | Time | Memory |\n" + "|---" * 5 + "|")
    for stage in runs[0]:
        (time_a, peak_a), (time_b, peak_b) = (run[stage] for run in runs)
        cells = f"{time_a:.1f} s, {peak_a:.0f} MiB | {time_b:.1f} s, {peak_b:.0f} MiB"
        print(f"| {stage} | {cells} | {time_b / time_a:.1f} x | {peak_b / peak_a:.2f} x |")
    # Fixed costs would hide a time that grows too fast.
    small, large = (sum(run[stage][0] for stage in [*STAGES][1:-1]) for run in runs)
    print(f"\nFrom preparing to scores: {small:.1f} s and {large:.1f} s, {large / small:.1f} x")
    if large / small > MOST_TIME * SIZES[1] / SIZES[0] or peak_b / peak_a >= MOST_MEMORY:
        raise SystemExit("Time or memory grows too fast.")


if __name__ == "__main__":
    main()
