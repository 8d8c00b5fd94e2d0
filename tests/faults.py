"""Kill `ecgflow fit` at random moments, resume it, and compare with an unbroken run.

python tests/faults.py [--kills 20] [--signals KILL TERM INT] [--devices 2] [--seed 0]
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

# Sized so that no stage is over in a moment.
FIT = [
    *(sys.executable, "-m", "ecgflow", "fit", "--config=demo.yaml", "--trainer.max_epochs=4"),
    '--data.dataset_options={"subjects_per_class": 5, "duration_s": 1500}',
    *("--data.pipeline.image.size=19", "--data.windows_per_class=80"),
    "--heads=[svm, {name: random-forest, trees: 1200}]",
    *("--explain.explainer_options.samples=8", "--explain.windows_per_class=2"),
]
# A folder's stage is the first whose file it lacks.
STAGES = {
    "preparing": "run.json",
    "training": "features/train.npz",
    "heads": "metrics.json",
    "explanation": "explain/explanation.json",
    "report": "report.html",
}
# These are compared by their tensors or their predictions, or they hold times.
NOT_BY_BYTES = (".ckpt", ".skops", ".npz", ".pdf")


def start(folder, *flags):
    """With a cache of its own, so that preparing is part of every run."""
    folder.mkdir(exist_ok=True)
    own = {"ECGFLOW_CACHE": str(folder / "cache"), "ECGFLOW_OFFLINE": "1"}
    with (folder / "output.txt").open("a") as output:
        return subprocess.Popen(
            [*FIT, *flags],
            cwd=folder,
            env=os.environ | own,
            stdout=output,
            stderr=output,
            # A shell's background job would inherit a Ctrl-C that is ignored.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )


def wait_for_work(process, folder):
    """Until the imports are over. A kill before that finds nothing to break."""
    while not (folder / "cache").exists() and process.poll() is None:
        time.sleep(0.01)


def finish(process, folder):
    if process.wait(900):
        raise SystemExit(f"fit failed:\n{(folder / 'output.txt').read_text()}")


def differences(run, unbroken):
    def files(folder):
        names = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
        return {name for name in names if not name.name.startswith("events.")}

    def weights(file):
        return torch.load(file, weights_only=True)["state_dict"]

    found = files(run) ^ files(unbroken)
    for name in files(run) & files(unbroken):
        if name.suffix == ".ckpt":
            now, then = weights(run / name), weights(unbroken / name)
            same = all(torch.equal(now[key], then[key]) for key in then)
        else:
            same = (run / name).read_bytes() == (unbroken / name).read_bytes()
            same |= name.suffix in NOT_BY_BYTES
        if not same:
            found.add(name)
    return sorted(map(str, found))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--signals", nargs="+", default=["KILL"], choices=["KILL", "TERM", "INT"])
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    rng, flags = random.Random(arguments.seed), [f"--trainer.devices={arguments.devices}"]
    with tempfile.TemporaryDirectory() as scratch:
        unbroken = Path(scratch, "unbroken")
        wait_for_work(process := start(unbroken, *flags), unbroken)
        began = time.time()
        finish(process, unbroken)
        duration, failures = (unbroken / "runs/demo/report.html").stat().st_mtime - began, 0
        for number in range(arguments.kills):
            # One moment in each equal part of the run.
            moment = (number + rng.random()) * duration / arguments.kills
            name, folder = f"SIG{rng.choice(arguments.signals)}", Path(scratch, str(number))
            wait_for_work(process := start(folder, *flags), folder)
            time.sleep(moment)
            process.send_signal(signal.Signals[name])
            status, run = process.wait(120), folder / "runs/demo"
            stage = next((s for s, file in STAGES.items() if not (run / file).exists()), "the end")
            finish(start(folder, *flags, "--resume"), folder)
            wrong = differences(run, unbroken / "runs/demo")
            wrong += [str(path) for path in (folder / "cache/windows").glob(".partial-*")]
            wrong += ["it exited with 0"] * (status == 0 and stage != "the end")
            verdict = f"DIFFERS: {', '.join(wrong)}" if wrong else "resumed to the same run"
            print(f"{name} at {moment:4.1f} s, in {stage} (exit {status}): {verdict}", flush=True)
            failures += bool(wrong)
    print(f"{arguments.kills - failures} of {arguments.kills} resumed to the unbroken run")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
