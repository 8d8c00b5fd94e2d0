import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import wfdb

from ecgflow.data.simulated import SimulatedCohort, simulate

REPOSITORY = Path(__file__).parents[1]
SMALL_NETWORK = ["--data.pipeline.image.size=19", "--trainer.max_epochs=1"]
TINY_COHORT = {"subjects_per_class": 4, "duration_s": 20}
TINY = [
    *SMALL_NETWORK,
    f"--data.dataset_options={json.dumps(TINY_COHORT)}",
    "--data.windows_per_class=32",
]


class Result(NamedTuple):
    status: int
    out: str
    err: str


def write_record(path, signal, fs=250, leads=("II", "V1"), units="mV", fmt="16", gain=200):
    """`signal` is [samples, leads]."""
    path.parent.mkdir(parents=True, exist_ok=True)
    count = len(leads)
    wfdb.wrsamp(
        path.name,
        fs=fs,
        units=[units] * count,
        sig_name=list(leads),
        p_signal=np.asarray(signal, float),
        fmt=[fmt] * count,
        adc_gain=[gain] * count,
        baseline=[0] * count,
        write_dir=str(path.parent),
    )
    return path


def write_databases(root, records=4, seconds=30, version=""):
    """Simulated signals under the names of mitdb, chfdb and nsrdb."""
    rng = np.random.default_rng(0)
    for label, database in {"ARR": "mitdb", "CHF": "chfdb", "NSR": "nsrdb"}.items():
        folder = root / database / version
        names = [str(300 + number) for number in range(records)]
        for name in names:
            write_record(folder / name, simulate(label, seconds, rng), fmt="212")
        (folder / "RECORDS").write_text("".join(f"{name}\n" for name in names))
    return root


def cohort_flags(root):
    """Flags that fit oznet.yaml to `write_databases`."""
    span = '--data.dataset_options={"skip_s": 2, "duration_s": 20}'
    return [*SMALL_NETWORK, span, f"--data.root={root}", "--data.windows_per_class=32"]


def simulated_paths():
    return {r.name: r.path for r in SimulatedCohort(**TINY_COHORT).recordings(Path())}


def fitted_tensors(run):
    checkpoint = torch.load(run / "checkpoints" / "best.ckpt", weights_only=True)
    return checkpoint["state_dict"] | checkpoint["ECGDataModule"]["pipeline"]


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def python(*arguments, site=None):
    """A new interpreter, with the packages in `site` ahead of the installed ones."""
    environment = os.environ | ({"PYTHONPATH": str(site)} if site else {})
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    return Result(done.returncode, done.stdout, done.stderr)


def pip_install(requirement, site):
    flags = ["--no-deps", "--no-build-isolation", "--no-index", "--target", site]
    result = python("-m", "pip", "install", *flags, requirement)
    assert result.status == 0, result.err
    return site
