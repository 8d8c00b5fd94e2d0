"""Make a run of a config such as af.yaml the package's pretrained model of that name.

python reproduction/bundle.py RUN NAME [FOLDER]
"""

import argparse
from dataclasses import replace
from pathlib import Path

from ecgflow.backbones.checkpoints import read_checkpoint
from ecgflow.runs.folder import RunFolder
from ecgflow.runs.pretrained import NAMES, BundledRun
from ecgflow.training.callbacks.checkpoints import write_checkpoint
from ecgflow.utils.files import write_json
from ecgflow.utils.tables import write_table

# Programs may count on the order of the columns that a model had in the first release.
LATER_CLASSES = {"beats": ["Q"]}


def bundle(run: RunFolder, target: BundledRun) -> None:
    """No part of a recording is taken, and no path of the machine that trained it."""
    description, best = run.read_description(), read_checkpoint(run.best)
    if description.heads:
        raise SystemExit(f"{run.path} has heads, which the pretrained model cannot keep.")
    later = LATER_CLASSES.get(target.path.name, [])
    target.write_description(replace(description, data_root=None, later_classes=later))
    kept = {key: best[key] for key in ("epoch", "state_dict", "ECGDataModule")}
    write_checkpoint(kept, target.best)
    counts = run.read_tally().groupby(["record", "subject", "label", "split"], as_index=False).sum()
    write_table(target.tally, counts)
    write_json(target.metrics, run.read_metrics())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=RunFolder)
    parser.add_argument("name", choices=NAMES)
    parser.add_argument("folder", type=Path, nargs="?", default=BundledRun().path.parent)
    arguments = parser.parse_args()
    bundle(arguments.run, BundledRun(arguments.name, arguments.folder))
