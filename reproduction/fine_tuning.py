"""Fine-tune a run on a few people of svdb, beside training from scratch, and write the table.

python reproduction/fine_tuning.py FOLDER [PAGE]

Runs that FOLDER lacks are trained. The parent is seed 0 of beats-aami.yaml, which never saw svdb.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from pages import Table, metrics_of, rewrite_page

import ecgflow
from ecgflow.datasets import physionet
from ecgflow.utils.files import data_root

SIZES, DRAWS, TESTED, LABELLED_S = (3, 8, 20), 3, 16, 600
CLASSES = ["N", "S", "V"]
SHARED = {
    "data.dataset_options": {"labels": "aami", "classes": CLASSES},
    "data.val_fraction": 0.0,
    "trainer.max_epochs": 3,
    "explain.explainer": None,
    "report": False,
}
# The network from scratch has the parent's form and inputs.
METHODS = {
    "From scratch": {"data.variations": [], "data.class_balance": 0.0, "data.batch_size": 64},
    "Frozen": {"model.frozen": True, "model.lr": 0.003},
    "Old layers at a tenth": {"model.old_lr_factor": 0.1},
    "All layers": {"model.old_lr_factor": 1.0},
}


def people() -> tuple[list[str], list[str]]:
    """Those to train on, and those to test."""
    records = physionet.ensure(data_root(), "svdb", annotations=("atr",))
    shuffled = np.random.default_rng(0).permutation(records).tolist()
    return shuffled[TESTED:], shuffled[:TESTED]


def write_manifest(file: Path, trained: list[str], tested: list[str]) -> Path:
    rows = [
        [data_root().absolute() / "svdb" / record, "atr", f"svdb/{record}", side, end_s]
        for side, records, end_s in (("train", trained, LABELLED_S), ("test", tested, None))
        for record in records
    ]
    file.parent.mkdir(parents=True, exist_ok=True)
    columns = ["path", "annotations", "subject", "split", "end_s"]
    pd.DataFrame(rows, columns=columns).to_csv(file, index=False)
    return file


def scores_of(run: Path) -> list[float]:
    metrics = metrics_of(run)
    if metrics["shared_subjects"]:
        raise SystemExit(f"{run} was tested on people who trained it or its parent.")
    return [metrics["heads"]["softmax"]["per_class"][name]["f1"] for name in CLASSES]


def cell(runs: list[Path]) -> str:
    scores = np.array([scores_of(run) for run in runs])
    spread = f" ± {scores.mean(1).std(ddof=1):.3f}" if runs[1:] else ""
    _, supraventricular, ventricular = scores.mean(0)
    return f"{scores.mean():.3f}{spread} (S {supraventricular:.2f}, V {ventricular:.2f})"


def tables(folder: Path) -> Iterator[Table]:
    (pool, tested), runs, parent = people(), {}, folder / "beats-aami" / "seed-0"
    if not (parent / "metrics.json").is_file():
        ecgflow.fit("beats-aami.yaml", out=parent, resume=True)
    for draw in range(DRAWS):
        order = np.random.default_rng(draw + 1).permutation(pool).tolist()
        for size in SIZES:
            cohort = folder / "fine-tuning" / f"{size}-people-{draw + 1}"
            listing = write_manifest(cohort / "list.csv", sorted(order[:size]), tested)
            for number, (method, own) in enumerate(METHODS.items()):
                config = {"model": {"parent": str(parent)}} if number else "beats-aami.yaml"
                keys = SHARED | own | {"data.dataset": listing, "seed_everything": draw}
                if not (out := cohort / f"method-{number + 1}").joinpath("metrics.json").is_file():
                    ecgflow.fit(config, out=out, overrides=keys, resume=True)
                runs.setdefault(method, {}).setdefault(size, []).append(out)
    if not (alone := folder / "fine-tuning" / "parent").exists():
        data = {"dataset": listing, "dataset_options": SHARED["data.dataset_options"]}
        ecgflow.load(parent).test({"data": data | {"split": "official"}}, out=alone)
    yield [
        ["Start", *(f"{size} people" for size in SIZES)],
        *([method, *(cell(own[size]) for size in SIZES)] for method, own in runs.items()),
        ["The parent as it is", *[cell([alone])] * len(SIZES)],
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    rewrite_page(__doc__, tables)
