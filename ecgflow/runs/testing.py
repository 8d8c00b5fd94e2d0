"""Scoring a run: on its own test split, or on other data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from pytorch_lightning import Trainer

from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.splits import shared_subjects
from ecgflow.errors import EcgflowError, abridged, require_positive, warn
from ecgflow.heads.head import SOFTMAX, FittedHead, taps_of
from ecgflow.runs.folder import SPLIT_COLUMNS, Description, RunFolder
from ecgflow.runs.reopening import keep_records, own_windows, reopen
from ecgflow.runs.results import Results
from ecgflow.training.callbacks import ProbabilityCollector
from ecgflow.training.module import ECGClassifier
from ecgflow.training.progress import quiet_lightning
from ecgflow.training.trainers import evaluation_trainer

_LONGEST_STRETCH = 4


def score_test_split(
    fitted: Mapping[str, FittedHead],
    results: Results,
    model: ECGClassifier,
    data: ECGDataModule,
    like: Trainer | None = None,
) -> None:
    run = results.description
    network = {SOFTMAX: FittedHead(sigmoid=run.multilabel)} if run.backbone else {}
    model.taps = taps_of(run.resolved_heads())
    collector = ProbabilityCollector({**network, **fitted})
    evaluation_trainer([collector], like).test(model, datamodule=data, verbose=False)
    for label, probabilities in collector.probabilities.items():
        results.add(label, data.windows.loc[collector.rows, "window"], probabilities)


@quiet_lightning()
def retest(
    run: RunFolder, source: Mapping[str, Any] | None = None, window_s: float | None = None
) -> Results:
    """Score a finished run on the windows that it held out, or on the data that `source` names.

    Args:
        run: The run, which is not changed.
        source: Keys of `data`. With `root` alone, it is the run's own data in another place.
        window_s: Cut a beat model's windows to this length.
    """
    require_positive(window_s=window_s)
    description, split = run.read_description(), run.read_split()
    changes = dict(source or {})
    root, official = changes.pop("root", None), changes.pop("split", None) == "official"
    is_other = bool(changes) or official
    same_records = not official and not {"dataset", "dataset_options"} & set(changes)
    same_dataset = changes.get("dataset", description.dataset) == description.dataset
    inherited = description.dataset_options if same_dataset else {}
    changes["dataset_options"] = inherited | (changes.get("dataset_options") or {})
    if window_s:
        if not description.beats:
            raise EcgflowError("--window recuts the windows around beats. This run has no beats.")
        trained_s = description.window / description.fs
        if window_s > _LONGEST_STRETCH * trained_s:
            raise EcgflowError(
                f"--window is in seconds, and at most {_LONGEST_STRETCH} times the run's own "
                f"{trained_s:.3g}, but is {window_s:g}."
            )
        changes["window"] = max(1, round(window_s * description.fs))
    model, data = reopen(run, description, root, **changes)
    _require_fitting_input(description, data)

    if is_other:
        if same_records:  # Other leads or windows, of the people that the run held out.
            keep_records(data, set(split.loc[split["split"] == "test", "record"]))
        results = _other_data(description, split, data, official)
    else:
        results = _own_data(description, split, data)
    fitted = run.load_heads(description)
    score_test_split(fitted, results, model, data)
    if not is_other and not window_s:
        results.add_details(run, fitted, run.read_network_validation())
    return results


def _own_data(description: Description, split: pd.DataFrame, data: ECGDataModule) -> Results:
    held_out = split[split["split"] == "test"]
    if held_out.empty:
        raise EcgflowError("The run's split.csv has no test windows.")
    same_length = data.settings.length == description.window
    data.windows = own_windows(held_out, description, data, all_fit=same_length)
    if lost := len(held_out) - len(data.windows):
        warn(f"{lost} test beat(s) have no whole, readable window of this length.")
    kept = (split["split"] != "test") | split["window"].isin(data.windows["window"])
    return Results(replace(description, window=data.settings.length), split[kept])


def _other_data(
    description: Description, split: pd.DataFrame, data: ECGDataModule, official: bool
) -> Results:
    name = data.dataset_component.name
    if strays := [label for label in data.classes if label not in description.classes]:
        raise EcgflowError(
            f"The dataset {name} has the class(es) {abridged(strays)}, and the run knows only "
            f"{', '.join(description.classes)}. Test on a dataset with some of those."
        )
    if data.task.multilabel and not description.multilabel:
        raise EcgflowError(f"The run gives one class a window, and the dataset {name} has several.")
    if data.has_beats != description.beats:
        kinds = ("back-to-back windows", "beats")
        raise EcgflowError(
            f"The run classifies {kinds[description.beats]}, and the dataset {name} labels "
            f"{kinds[data.has_beats]}."
        )
    if official:
        data.recordings = [recording for recording in data.recordings if recording.split == "test"]
        if not data.recordings:
            raise EcgflowError(f"The dataset {name} has no official test split.")
    data.windows = data.selection[1].assign(split="test")
    if data.windows.empty:
        raise EcgflowError(f"The chosen signals of {name} have no usable window.")

    seen = split[split["split"] != "test"]
    both = pd.concat([seen, data.windows[SPLIT_COLUMNS]], ignore_index=True)
    # The same recording under another name is the same person too.
    trained_on = {description.record_fingerprints[record] for record in set(seen["record"])}
    copies = data.windows["record"].map(data.store.fingerprints).isin(trained_on)
    shared = sorted({*shared_subjects(both), *data.windows.loc[copies, "subject"]})
    if shared:
        warn(
            f"{len(shared)} of the {data.windows['subject'].nunique()} subjects were in the run's "
            f"training or validation ({abridged(shared)}). This is no score for new patients."
        )
    tested = replace(
        description,
        dataset=name,
        split="external",
        window=data.settings.length,
        simulated=description.simulated or data.simulated,
        subjects_known=description.subjects_known and data.subjects_known,
    )
    return Results(tested, both, {"shared_subjects": len(shared)})


def _require_fitting_input(description: Description, data: ECGDataModule) -> None:
    trained, shape = description.window_settings.shape, data.settings.shape
    if shape[0] != trained[0]:
        raise EcgflowError(f"The run reads {trained[0]} lead(s), but data.leads gives {shape[0]}.")
    if shape == trained:
        return
    try:
        with torch.no_grad():
            fits = data.pipeline(torch.rand(1, *shape)).shape[1:] == data.pipeline.output_shape
    except RuntimeError:
        fits = False
    if not fits or "signal" in taps_of(description.resolved_heads()):
        raise EcgflowError(
            f"This run takes only windows of {trained[1]} samples. Another length needs a pipeline "
            "with `image`, and no head on the raw signal."
        )
