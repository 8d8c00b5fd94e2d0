"""A finished run's model and data, rebuilt from its description."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.window_table import in_parts_with_ids
from ecgflow.errors import EcgflowError, abridged
from ecgflow.runs.folder import Description, RunFolder
from ecgflow.training.history import History
from ecgflow.training.module import ECGModule


def reopen(
    run: RunFolder, description: Description, root: str | None, **changes: Any
) -> tuple[ECGModule, ECGDataModule]:
    """`changes` are keys of `data`. The pipeline stays as fitted. No recording is read yet."""
    if root is None and description.data_root and Path(description.data_root).is_dir():
        root = description.data_root
    settings: dict[str, Any] = {
        "dataset": description.dataset,
        "dataset_options": description.dataset_options,
        "fs": description.fs,
        "window": description.window,
        "leads": description.leads or "each",
        "resample": description.resample,
        "pad": description.pad,
        "test_leads": "all" if "leads" in changes else description.test_leads,
        "context": description.context,
        "detector": description.detector,
        "batch_size": description.batch_size,
        "task": description.task.kind,
    }
    # The caller assigns the windows' splits, so the DataModule's own plan is never used.
    data = ECGDataModule(**settings | changes, root=root, split="record", test_fraction=1.0)
    model, pipeline = (
        ECGModule(description.backbone, description.backbone_options),
        description.build_pipeline(),
    )
    model.build(description, pipeline.output_shape)
    run.load_best(model.backbone, pipeline)
    model.history = History({"pipeline": pipeline.state_dict()}, subjects=[])
    data.serve(description, model.history.statistics)
    return model, data


def with_own_windows(
    run: RunFolder, root: str | None, splits: list[str]
) -> tuple[ECGModule, ECGDataModule]:
    description = run.read_description()
    model, data = reopen(run, description, root)
    data.windows = own_windows(run.read_split(splits), description, data)
    return model, data


def keep_records(data: ECGDataModule, names: set[str]) -> None:
    """Prepare only these records. If the dataset has none of them, it stays whole."""
    data.recordings = [r for r in data.recordings if r.name in names] or data.recordings


def own_windows(
    rows: pd.DataFrame, description: Description, data: ECGDataModule, *, all_fit: bool = True
) -> pd.DataFrame:
    """The store's windows for these rows of split.csv, after checking that nothing has changed."""
    needed = set(rows["record"])
    keep_records(data, needed)
    now, then, table = data.store.fingerprints, description.record_fingerprints, data.store.table
    listed, positions = pd.Index(rows["window"]), np.full(len(rows), -1)
    if not listed.is_unique:
        raise EcgflowError("The run's split.csv lists a window twice.")
    for part in in_parts_with_ids(table):
        at = listed.get_indexer(part["window"])
        positions[at[at >= 0]] = part.index[at >= 0]
    is_found = positions >= 0
    found = table.loc[positions[is_found]].assign(split=rows["split"].to_numpy()[is_found])
    wrong = ~is_found & all_fit
    wrong[is_found] = found["label"].to_numpy() != rows["label"].to_numpy()[is_found]
    changed = {record for record in needed if now.get(record) != then.get(record)}
    if records := sorted({*rows.loc[wrong, "record"], *changed}):
        raise EcgflowError(
            f"The record(s) {abridged(records)} under {data.root} are missing, or differ from "
            "those that the run was made with. Point --data.root at the run's data."
        )
    return found.sort_index()
