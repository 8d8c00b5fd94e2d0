"""Scoring a run on its test split."""

from pathlib import Path

import pandas as pd
from pytorch_lightning import Trainer

from ecgflow.data.datamodule import ECGDataModule
from ecgflow.errors import EcgflowError, abridged
from ecgflow.heads.head import SOFTMAX, FittedHead, taps_of
from ecgflow.runs.folder import Description, RunFolder
from ecgflow.runs.results import Results
from ecgflow.training.callbacks import ProbabilityCollector
from ecgflow.training.module import ECGClassifier
from ecgflow.training.progress import quiet_lightning
from ecgflow.training.trainers import evaluation_trainer


def score_test_split(
    run: RunFolder,
    description: Description,
    split: pd.DataFrame,
    model: ECGClassifier,
    data: ECGDataModule,
    like: Trainer | None = None,
) -> Results:
    heads = description.resolved_heads()
    # Read back from the folder, so that the score is that of the heads which the user gets.
    fitted = {head.label: head.load(run.heads) for head in heads}
    model.taps = taps_of(heads)
    collector = ProbabilityCollector({SOFTMAX: FittedHead(), **fitted})
    evaluation_trainer([collector], like).test(model, datamodule=data, verbose=False)
    results = Results(description, split)
    for label, probabilities in collector.probabilities.items():
        results.add(label, data.windows.loc[collector.rows, "window"], probabilities)
    for head in heads:
        if head.resplit:
            results.add_resplit(head, run)
    return results


@quiet_lightning()
def retest(run: RunFolder, root: str | None = None) -> Results:
    """Score a finished run again, on the windows that its split.csv holds out."""
    description, split = run.read_description(), run.read_split()
    if root is None and description.data_root and Path(description.data_root).is_dir():
        root = description.data_root
    data = ECGDataModule(
        dataset=description.dataset,
        dataset_options=description.dataset_options,
        root=root,
        fs=description.fs,
        window=description.window,
        leads=description.leads or "each",
        pipeline=[*description.pipeline],
        batch_size=description.batch_size,
    )
    model = ECGClassifier(description.backbone, description.backbone_options)
    model.build(data.pipeline.output_shape, len(description.classes))
    run.load_best(model.backbone, data.pipeline)

    held_out = split[split["split"] == "test"]
    _require_same_data(held_out, description, data)
    table = data.store.table
    data.windows = table[table["window"].isin(held_out["window"])].assign(split="test")
    return score_test_split(run, description, split, model, data)


def _require_same_data(
    held_out: pd.DataFrame, description: Description, data: ECGDataModule
) -> None:
    if held_out.empty:
        raise EcgflowError("The run's split.csv has no test windows.")
    now, then = data.store.fingerprints, description.record_fingerprints
    absent = held_out.loc[~held_out["window"].isin(data.store.table["window"]), "record"]
    changed = {record for record in held_out["record"] if now.get(record) != then.get(record)}
    if records := sorted({*absent, *changed}):
        raise EcgflowError(
            f"The test record(s) {abridged(records)} under {data.root} are missing, or differ from "
            "those that the run was made with. Point --data.root at the run's data."
        )
