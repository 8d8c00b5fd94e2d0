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
from ecgflow.heads.features import stored_taps
from ecgflow.heads.fitting import Workbench
from ecgflow.heads.head import FittedHead, resolve_heads, taps_of
from ecgflow.heads.scoring import HeadScores
from ecgflow.heads.streaming import outputs_of
from ecgflow.heads.trial import check_protocol
from ecgflow.runs.folder import Description, RunFolder
from ecgflow.runs.results import Results, add_details
from ecgflow.training.callbacks.feature_exporter import FeatureExporter
from ecgflow.utils.devices import AUTO, announce, device_named
from ecgflow.utils.files import atomic, write_text
from ecgflow.workflows.loading import own_windows, reopen


def refit_run(
    run: RunFolder,
    entries: Sequence[Any],
    out: str | os.PathLike[str] | None = None,
    root: str | None = None,
) -> RunFolder:
    """A copy of the run with other heads. Only a tap that it has not stored needs its data."""
    old = run.read_description()
    old.task.for_windows("A head")
    if out is not None:
        RunFolder(out).require_unused()
    model, data = reopen(run, old, root)
    known = tap_names(model.backbone, bool(old.context))
    heads = resolve_heads(entries, known[0], old.task)
    if not heads:
        raise EcgflowError("There is no head to fit. Name some, as in --heads '[svm, knn]'.")
    taps = taps_of(heads)
    for tap in set(taps) - set(known):
        raise unknown_name("tap", tap, known)
    for head in heads:
        check_protocol(head, old.task, old.split, old.subjects_known)
    fitters = {package: version(package) for package in ("scikit-learn", "skops")}
    description = replace(old, heads=[h.to_entry() for h in heads], versions=old.versions | fitters)

    source = run.path.resolve()
    target = RunFolder(out or RunFolder.unused_name(source.with_name(f"{source.name}-refit")))
    with atomic(target.path.resolve()) as scratch:
        new = RunFolder(scratch)
        if set(taps) <= stored_taps(run.features / "train.npz"):
            shutil.copytree(run.features, new.features)
        else:
            data.windows = own_windows(run.read_split(), old, data)
            announce(device := device_named(AUTO))
            FeatureExporter(new.features, taps).export(model.to(device), data)
        _copy_training(run, new)
        bench = new.workbench(old)
        for head in heads:
            head.check_size(*bench.open("train", head).values.shape)
        estimators = bench.fit_and_store(heads)
        fitted = {
            h.label: bench.finished(h, estimators[h.label], bool(old.temperatures)) for h in heads
        }
        if old.temperatures:
            own = {k: v for k, v in old.temperatures.items() if k == old.task.network_head}
            own |= {label: head.temperature for label, head in fitted.items()}
            description = replace(description, temperatures=own)
        config = read_config(run.config) | {"heads": description.heads}
        write_text(new.config, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        new.write_description(description)
        scores = _scores(description, run.read_predictions(), fitted, bench)
        add_details(scores, new, description, fitted, run.read_network_validation())
        Results(description, run.read_tally(), scores).write(new)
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


def _scores(
    run: Description, earlier: pd.DataFrame, fitted: dict[str, FittedHead], bench: Workbench
) -> HeadScores:
    scores, task, name = HeadScores(), bench.task, run.task.network_head
    if len(network := earlier[earlier["head"] == name]):
        scores.add_test(name, task, network, run.temperatures.get(name, 1.0))
    for head in run.resolved_heads():
        test, own = bench.open("test", head), fitted[head.label]
        outputs = own.tempered(outputs_of(task, own.estimator, test.values))
        table = task.test_rows(bench.windows_of(test.windows), head.label, outputs)
        scores.add_test(head.label, task, table, own.temperature)
    return scores
