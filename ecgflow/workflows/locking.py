"""Getting a run folder ready: a new one, or one that a stopped run of the same config has left."""

import hashlib
import itertools
import logging
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ecgflow.config.experiment import DEVICE_KEYS, Experiment, default_settings
from ecgflow.config.sources import read_config
from ecgflow.data.splits import SPLITS
from ecgflow.data.window_table import in_parts_with_ids, tally
from ecgflow.errors import EcgflowError, abridged, warn
from ecgflow.runs.folder import SPLIT_COLUMNS, RunFolder
from ecgflow.runs.parent import warn_of_parents_people
from ecgflow.utils.files import held, is_unused, remove_scratch, write_text
from ecgflow.utils.ranks import Ranks
from ecgflow.utils.tables import as_csv, write_tables
from ecgflow.workflows.describing import describe
from ecgflow.workflows.preflight import preflight

_log = logging.getLogger(__name__)

# They change neither a model nor its scores.
_FREE_KEYS = ("explain", "report", "data.root", "data.num_workers", "trainer.enable_progress_bar")
_DATA_PATH = "data.dataset_options.path"  # Recordings may move: their content is compared.


class OtherRunError(EcgflowError):
    """The folder holds work that this command did not make."""


@contextmanager
def claimed(
    experiment: Experiment, out: str | os.PathLike[str] | None, resume: bool, ranks: Ranks
) -> Iterator[RunFolder]:
    """A mistake is found before anything is written. Only the first rank touches the folder."""
    data, data.ranks = experiment.data, ranks
    if not (data.plan.trains and data.plan.tests):
        raise EcgflowError(
            "A run needs windows for training and for a test, so data.test_fraction must be "
            f"between 0 and 1, but is {data.plan.test_fraction}."
        )
    found = ranks.on_first(lambda: _find(experiment, out, resume))
    has_trained = ranks.on_first(lambda: bool(found and found.has_trained))
    if found and has_trained:  # The default may have changed since.
        detector = ranks.on_first(lambda: found.read_description(unfinished=True).detector)
        data.settings = replace(data.settings, detector=detector)
    ranks.on_each(lambda: preflight(experiment, has_trained))
    if ranks.count > 1:
        ranks.on_first(partial(_require_same_work, ranks.on_each(lambda: _work(experiment))))
    for name in SPLITS:
        windows = data.windows_in(name)
        _log.info("%s: %d windows of %d subjects", name, len(windows), windows.subject.nunique())

    with ExitStack() as locks:

        def claim() -> RunFolder:
            run = found or RunFolder.numbered(Path("runs", experiment.name))
            locks.enter_context(held(run.path))
            _require_fit_for(experiment, run, resume)  # Again: preparing may have taken hours.
            remove_scratch(run.path)
            (_continue if run.has_trained else _start)(experiment, run)
            return run

        run = ranks.on_first(claim)
        try:
            yield run
        except (KeyboardInterrupt, SystemExit, OSError):
            _log.info("Stopped. What has finished in %s is kept, and can be resumed.", run.path)
            raise


def _find(
    experiment: Experiment, out: str | os.PathLike[str] | None, resume: bool
) -> RunFolder | None:
    run = RunFolder(out) if out is not None else _latest(experiment) if resume else None
    if run:
        _require_fit_for(experiment, run, resume)
    if resume and out is None and not run:
        _log.info("There is no run of this config under runs/ to resume, so a new one starts.")
    return run


def _latest(experiment: Experiment) -> RunFolder | None:
    """Of this config's runs, the last unfinished one or else the last."""
    pattern = re.compile(rf"{re.escape(experiment.name)}(?:-(\d+))?")
    matches = filter(None, (pattern.fullmatch(path.name) for path in Path("runs").glob("*/")))
    runs = [RunFolder(Path("runs", m[0])) for m in sorted(matches, key=lambda m: -int(m[1] or 1))]
    runs = [run for run in runs if run.description.is_file() or is_unused(run.path)]
    runs.sort(key=lambda run: (run.metrics.is_file(), not run.has_trained))
    alike = (run for run in runs if not set(_changed_keys(experiment, run)) - set(DEVICE_KEYS))
    # An unfinished run with other settings is probably the one meant, and gets its error.
    others = (run for run in runs if run.has_trained and not run.metrics.is_file())
    return next(itertools.chain(alike, others), None)


def _require_fit_for(experiment: Experiment, run: RunFolder, resume: bool) -> None:
    if not resume or not run.description.is_file():
        run.require_unused()
        return
    run.read_description(unfinished=True)
    # A head that runs out of memory must not cost the training.
    allowed = [*DEVICE_KEYS, _DATA_PATH, *([] if run.metrics.is_file() else ["heads"])]
    changed = [key for key in _changed_keys(experiment, run) if key not in allowed]
    if changed and run.has_trained:
        raise OtherRunError(
            f"{run.path} was made with other settings: {abridged(changed)}. Give those of its "
            "config.yaml, or choose another --out."
        )


def _changed_keys(experiment: Experiment, run: RunFolder) -> list[str]:
    if not run.config.is_file():
        return []
    # A key that one side lacks is unset, or came with a later release of ecgflow or Lightning.
    configs = read_config(run.config), yaml.safe_load(experiment.resolved_yaml())
    then, now = (_flat(default_settings()) | _flat(config) for config in configs)
    return sorted(_differing(then, now))


def _differing(one: dict[str, Any], other: dict[str, Any]) -> list[str]:
    return [key for key in one | other if one.get(key) != other.get(key)]


def _flat(config: Mapping[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        inner = value if isinstance(value, dict) and key not in _FREE_KEYS else {"": value}
        flat |= {f"{key}.{name}".rstrip("."): each for name, each in inner.items()}
    if isinstance(options := flat.get("data.dataset_options"), dict):
        flat[_DATA_PATH] = options.get("path")
        flat["data.dataset_options"] = {key: options[key] for key in options if key != "path"}
    for part in ("data.dataset_options", "model.backbone_options"):
        # An option that came with a later release is null unless it is given.
        flat[part] = {key: each for key, each in (flat.get(part) or {}).items() if each is not None}
    if "trainer.devices" in flat:  # A flag gives text, and a file a number.
        flat["trainer.devices"] = str(flat["trainer.devices"])
    return {key: value for key, value in flat.items() if key not in _FREE_KEYS}


def _start(experiment: Experiment, run: RunFolder) -> None:
    _log.info("Run folder: %s", run.path)
    run.discard_training()
    run.write_description(description := describe(experiment))
    warn_of_parents_people(description, tally(experiment.data.windows))
    write_text(run.config, experiment.resolved_yaml())
    write_tables(run.split, _split(experiment))
    parts = [experiment.data.dataset_component, *(head.component for head in experiment.heads)]
    experiment.model.warn_of_objects(f"The run {run.path}", [(p.kind, p.name) for p in parts])


def _continue(experiment: Experiment, run: RunFolder) -> None:
    then, now = run.read_description(unfinished=True), describe(experiment)
    with run.split.open("rb") as file:
        split = hashlib.file_digest(file, "sha256").hexdigest()
    if then.fingerprint != now.fingerprint or split != _split_digest(experiment):
        records = then.record_fingerprints.items() ^ now.record_fingerprints.items()
        names = abridged(sorted({name for name, _ in records})) or "their labels or split"
        raise OtherRunError(
            f"{run.path} was made with other data. The recordings differ: {names}. Restore them, "
            "or choose another --out."
        )
    devices = [key for key in _changed_keys(experiment, run) if key in DEVICE_KEYS]
    if devices:
        warn(
            f"{run.path} was started with another {abridged(devices)}, so its weights are not "
            "those that this command alone would give."
        )
    if run.metrics.is_file():
        _log.info("Already finished: %s", run.path)
        return
    _log.info("Resuming %s", run.path)
    if then.heads != now.heads:
        _log.info("The heads have changed, so all are fitted anew")
        run.discard_heads()
        then = replace(then, versions=now.versions)
    earlier = _flat(read_config(run.config))
    history = then.earlier_devices + [{key: earlier.get(key) for key in devices}] * bool(devices)
    kept = {key: getattr(then, key) for key in ("versions", "task", "parent")}
    run.write_description(replace(now, **kept, earlier_devices=history))
    write_text(run.config, experiment.resolved_yaml())


def _split(experiment: Experiment) -> Iterator[pd.DataFrame]:
    return (part[SPLIT_COLUMNS] for part in in_parts_with_ids(experiment.data.windows))


def _split_digest(experiment: Experiment) -> str:
    digest = hashlib.sha256()
    for text in as_csv(_split(experiment)):
        digest.update(text.encode())
    return digest.hexdigest()


def _work(experiment: Experiment) -> dict[str, Any]:
    settings = _flat(yaml.safe_load(experiment.resolved_yaml()))
    return settings | {_DATA_PATH: None, "the recordings": experiment.data.store.key}


def _require_same_work(of_ranks: list[dict[str, Any]]) -> None:
    for rank, own in enumerate(of_ranks):
        if changed := _differing(of_ranks[0], own):
            raise EcgflowError(
                f"Ranks 0 and {rank} differ in {abridged(changed)}. Every node needs the same "
                "command and the same data."
            )
