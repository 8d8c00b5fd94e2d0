"""Scoring a run: on its own test split, or on other data."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ecgflow.config.experiment import Layer
from ecgflow.config.finished_run import other_data, trainer_for_a_test
from ecgflow.config.flags import separate_trainer_flags
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.window_table import tally
from ecgflow.datasets.custom.naming import resolve_dataset
from ecgflow.errors import EcgflowError, abridged, require_positive, warn
from ecgflow.heads.head import FittedHead, taps_of
from ecgflow.heads.scoring import HeadScores
from ecgflow.preprocessing.windows import lead_setting
from ecgflow.runs.folder import Description, RunFolder
from ecgflow.runs.pretrained import BundledRun
from ecgflow.runs.results import Results, add_details
from ecgflow.training.callbacks.progress import quiet_lightning
from ecgflow.training.callbacks.scorer import Scorer
from ecgflow.training.distributed.job import joined
from ecgflow.training.module import ECGModule
from ecgflow.training.trainers import test_with
from ecgflow.utils.devices import announce
from ecgflow.workflows.loading import keep_records, own_windows, reopen

_LONGEST_STRETCH = 4
_ANY_LEADS = ("beatnet", "rhythmnet")  # Their weights do not depend on the number of leads.
_LABEL_OPTIONS = ("targets", "labels", "classes", "marks", "background_s")


@quiet_lightning()
def test_run(
    run: RunFolder,
    config: Layer | None,
    flags: Sequence[str],
    window_s: float | None,
    out: str | os.PathLike[str] | None,
) -> tuple[dict[str, Any], bool]:
    """The scores on the windows that a run held out, or on other data, and whether this is rank 0.

    Args:
        run: The run, which is not changed.
        config: Its `data` keys name the other data, and so do those among the `flags`. With
            `root` alone, it is the run's own data in another place.
        window_s: Cut a beat model's windows to this length.
    """
    flags, device_flags = separate_trainer_flags(flags)
    source, trainer = other_data(config, flags), trainer_for_a_test(device_flags)
    if isinstance(run, BundledRun) and not {"dataset", "dataset_options"} & set(source):
        source["split"] = "official"  # It keeps no list of its test windows.

    def finish() -> dict[str, Any]:
        results.heads = scorer.results
        if (tested := results.description).split != "external" and not window_s:
            add_details(results.heads, run, tested, scorer.fitted, run.read_network_validation())
        if out:
            results.write(RunFolder(out))
        return results.metrics

    with joined(trainer) as ranks:
        if out:
            ranks.on_first(RunFolder(out).require_unused)
        model, data, results = ranks.own(lambda: _prepare(run, source, window_s))
        data.ranks, scorer = ranks, Scorer(ranks.own(lambda: _heads_that_open(run, results)))
        announce(trainer.strategy.root_device, ranks.count)
        ranks.on_each(data.require_shares)
        test_with(trainer, [scorer], model, data)
        return ranks.on_first(finish), ranks.is_first


def _heads_that_open(run: RunFolder, results: Results) -> dict[str, FittedHead]:
    heads = run.load_heads(results.description)
    faults = {label: head.fault for label, head in heads.items() if head.fault}
    if len(faults) == len(heads):
        raise EcgflowError("\n".join(faults.values()))
    for label, fault in faults.items():
        warn(f"The head {label!r} is left out. {fault}")
        del heads[label]
    results.description = results.description.with_heads(heads)
    return heads


def _prepare(
    run: RunFolder, changes: dict[str, Any], window_s: float | None
) -> tuple[ECGModule, ECGDataModule, Results]:
    require_positive(window_s=window_s)
    description, counts = run.read_description(), run.read_tally()
    root, official = changes.pop("root", None), changes.pop("split", None) == "official"
    is_other = bool(changes) or official
    same_records = not official and not {"dataset", "dataset_options"} & set(changes)
    same_dataset = changes.get("dataset", description.dataset) == description.dataset
    inherited = (
        description.dataset_options if same_dataset else _of_labels(description, changes, root)
    )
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
    if description.leads == "pairs" and description.backbone in _ANY_LEADS and "leads" in changes:
        rule = lead_setting(changes["leads"])
        leads = None if rule == "each" else rule if isinstance(rule, str) else list(rule)
        description = replace(description, leads=leads)
    model, data = reopen(run, description, root, **changes)
    _require_fitting_input(description, data)

    seen = counts[counts["split"] != "test"]
    if not is_other:
        return model, data, _own_data(description, seen, run.read_split(["test"]), data)
    if same_records:  # Other leads or windows, of the people that the run held out.
        keep_records(data, set(counts.loc[counts["split"] == "test", "record"]))
    return model, data, _other_data(description, seen, data, official)


def _of_labels(
    description: Description, changes: dict[str, Any], root: str | None
) -> dict[str, Any]:
    """The run's options that say how labels are read, as far as the other dataset takes them."""
    own = {key: description.dataset_options.get(key) for key in _LABEL_OPTIONS}
    if not (given := {key: value for key, value in own.items() if value is not None}):
        return {}
    other = resolve_dataset(
        changes["dataset"], changes.get("dataset_options"), root, "marks" in given
    )
    is_own_files = other.takes("labels") or other.name == description.dataset
    return {key: value for key, value in given.items() if is_own_files and other.takes(key)}


def _own_data(
    description: Description, seen: pd.DataFrame, held_out: pd.DataFrame, data: ECGDataModule
) -> Results:
    if held_out.empty:
        raise EcgflowError("The run's split.csv has no test windows.")
    same_length = data.settings.length == description.window
    data.windows = own_windows(held_out, description, data, all_fit=same_length)
    if lost := len(held_out) - len(data.windows):
        warn(f"{lost} test beat(s) have no whole, readable window of this length.")
    both = pd.concat([seen, tally(data.windows)], ignore_index=True)
    return Results(replace(description, window=data.settings.length), both, HeadScores())


def _other_data(
    description: Description, seen: pd.DataFrame, data: ECGDataModule, official: bool
) -> Results:
    name = data.dataset_component.name
    if strays := description.task.unknown_classes(data.task):
        raise EcgflowError(
            f"The dataset {name} has the class(es) {abridged(strays)}, and the run knows only "
            f"{', '.join(description.classes)}. Test on a dataset with some of those."
            + " Or map and choose its labels with data.dataset_options.labels and classes."
            * data.dataset_component.takes("labels")
        )
    description.task.require_can_score(data.task, f"the dataset {name}")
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
    data.windows = data.on_test_leads(data.selection[1].assign(split="test"))
    if data.windows.empty:
        raise EcgflowError(f"The chosen signals of {name} have no usable window.")

    both = pd.concat([seen, new := tally(data.windows)], ignore_index=True)
    # The same recording under another name is the same person too.
    trained_on = {description.record_fingerprints[record] for record in set(seen["record"])}
    copies = new["record"].map(data.store.fingerprints).isin(trained_on)
    fingerprints = description.record_fingerprints | data.store.fingerprints
    description = replace(description, record_fingerprints=fingerprints)
    shared = sorted({*description.shared_subjects(both), *new.loc[copies, "subject"]})
    if shared:
        warn(
            f"{len(shared)} of the {new['subject'].nunique()} subjects were in the run's "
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
    return Results(tested, both, HeadScores(), {"shared_subjects": len(shared)})


def _require_fitting_input(description: Description, data: ECGDataModule) -> None:
    trained, shape = description.window_settings.shape, data.settings.shape
    if shape[0] != trained[0]:
        raise EcgflowError(f"The run reads {trained[0]} lead(s), but data.leads gives {shape[0]}.")
    if shape == trained:
        return
    if not data.pipeline.takes(shape) or "signal" in taps_of(description.resolved_heads()):
        raise EcgflowError(
            f"This run takes only windows of {trained[1]} samples. Another length needs a pipeline "
            "with `image`, and no head on the raw signal."
        )
