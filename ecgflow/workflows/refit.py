"""New heads on a finished run's network."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ecgflow.backbones.taps import tap_names
from ecgflow.config.sources import read_config
from ecgflow.errors import EcgflowError, unknown_name
from ecgflow.heads.features import open_features, stored_taps
from ecgflow.heads.fitting import fit_heads
from ecgflow.heads.head import SOFTMAX, FittedHead, resolve_heads, taps_of
from ecgflow.heads.streaming import probabilities_of
from ecgflow.runs.folder import RunFolder
from ecgflow.runs.results import Results, rows_of
from ecgflow.training.callbacks.feature_exporter import export_features
from ecgflow.training.callbacks.progress import can_draw_bars, quiet_lightning
from ecgflow.training.callbacks.sklearn_heads import with_temperatures
from ecgflow.training.evaluation import Evaluator
from ecgflow.utils.files import atomic, write_text
from ecgflow.workflows.loading import own_windows, reopen
from ecgflow.workflows.preflight import check_head_protocols


@quiet_lightning()
def refit(
    run: RunFolder,
    entries: Sequence[Any],
    out: str | os.PathLike[str] | None = None,
    root: str | None = None,
) -> RunFolder:
    """A copy of the run with other heads. Only a tap that it has not stored needs its data."""
    old = run.read_description()
    if out is not None:
        RunFolder(out).require_unused()
    model, data = reopen(run, old, root)
    known = tap_names(model.backbone, bool(old.context))
    heads = resolve_heads(entries, default_tap=known[0])
    if not heads:
        raise EcgflowError("There is no head to fit. Name some, as in --heads '[svm, knn]'.")
    model.taps = taps_of(heads)
    for tap in set(model.taps) - set(known):
        raise unknown_name("tap", tap, known)
    check_head_protocols(heads, old.split, old.subjects_known, old.multilabel)
    fitters = {package: version(package) for package in ("scikit-learn", "skops")}
    description = replace(old, heads=[h.to_entry() for h in heads], versions=old.versions | fitters)

    source = run.path.resolve()
    target = RunFolder(out or RunFolder.unused_name(source.with_name(f"{source.name}-refit")))
    with atomic(target.path.resolve()) as scratch:
        new = RunFolder(scratch)
        if set(model.taps) <= stored_taps(run.features / "train.npz"):
            shutil.copytree(run.features, new.features)
        else:
            data.windows = own_windows(run.read_split(), old, data)
            export_features(Evaluator(model, data, None, can_draw_bars()), new.features)
        for head in heads:
            head.check_size(*open_features(new.features / "train.npz", head.tap).values.shape)
        fit_heads(
            heads,
            new.features,
            lambda ids: rows_of(run.read_split(["train"]), ids)["subject"].to_numpy(),
            new.heads,
            old.seed,
        )

        if old.temperatures:
            description = with_temperatures(new, description, old.temperatures)
        _copy_training(run, new)
        config = read_config(run.config) | {"heads": description.heads}
        write_text(new.config, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        new.write_description(description)
        results = Results(description, run.read_tally())
        fitted = new.load_heads(description)
        _score(results, run.read_predictions(), fitted, new)
        results.add_details(new, fitted, run.read_network_validation())
        results.write(new)
    return target


def _copy_training(run: RunFolder, new: RunFolder) -> None:
    """All that depends on the network alone. The old heads' errors include the network's."""
    for file in (run.split, run.embedding, run.errors):
        if file.is_file():
            shutil.copyfile(file, new.path / file.name)
    for folder in (run.best.parent, run.logs, run.explain):
        if folder.is_dir():
            # The explanations of recordings name the old head's decisions.
            skipped = shutil.ignore_patterns(run.explained_recordings.name)
            shutil.copytree(folder, Path(new.path, folder.name), ignore=skipped)


def _score(
    results: Results, earlier: pd.DataFrame, fitted: dict[str, FittedHead], new: RunFolder
) -> None:
    if len(network := earlier[earlier["head"] == SOFTMAX]):
        columns = results.description.task.probability_columns
        results.add(SOFTMAX, network, network[columns].to_numpy())
    held_out = new.read_split(["test"])
    for head in results.description.resolved_heads():
        test = open_features(new.features / "test.npz", head.tap)
        own = fitted[head.label]
        probabilities = own.tempered(probabilities_of(own.estimator, test.values))
        results.add(head.label, rows_of(held_out, test.windows), probabilities)
