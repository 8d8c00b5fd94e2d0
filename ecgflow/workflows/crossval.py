"""k-fold cross-validation and repeated hold-out. Each fold is a run of its own."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import pandas as pd

from ecgflow.config.experiment import Experiment, Layer, parse_experiment, parse_trainer
from ecgflow.config.flags import as_flags
from ecgflow.config.python_values import Config, from_python
from ecgflow.errors import EcgflowError
from ecgflow.runs.folder import CROSSVAL_INDEX, RunFolder
from ecgflow.runs.results import parent_entry
from ecgflow.tasks.kinds import task_of
from ecgflow.training.distributed.job import joined
from ecgflow.utils.files import write_json
from ecgflow.utils.ranks import Ranks
from ecgflow.utils.run_format import FORMAT, read_json
from ecgflow.utils.tables import write_table
from ecgflow.workflows.locking import OtherRunError
from ecgflow.workflows.report import try_report
from ecgflow.workflows.studies import fit_part, study_folder
from ecgflow.workflows.trained_run import TrainedRun

_log = logging.getLogger(__name__)


class CrossValidation:
    """A finished cross-validation, as `ecgflow.crossval` returns it."""

    def __init__(self, folder: RunFolder, objects: object) -> None:
        self._folder, self._objects = folder, objects

    @property
    def path(self) -> Path:
        """The folder that holds a run for each fold."""
        return self._folder.path

    @property
    def metrics(self) -> dict[str, Any]:
        """The scores of the pooled folds, as in a run's metrics.json."""
        return self._folder.read_metrics()

    @property
    def runs(self) -> list[TrainedRun]:
        """Each fold's run."""
        names = read_json(self.path / CROSSVAL_INDEX)["runs"]
        return [TrainedRun(self.path / name, self._objects) for name in names]


def crossval(
    config: Config,
    *,
    folds: int | None = None,
    repeats: int | None = None,
    out: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> CrossValidation:
    """Do what `ecgflow crossval` does: train a fresh model for each fold, and pool the tests.

    Args:
        config: As for `fit`.
        folds: By default 5, unless `repeats` alone asks for repeated hold-outs.
        repeats: How many different splits.
        out: A folder, in which finished folds are kept. By default, one under `runs/`.
        overrides: As for `fit`.
    """
    layer, flags, objects = from_python(config, overrides)
    return CrossValidation(run_crossval([layer], flags, folds, repeats, out)[0], objects)


def run_crossval(
    configs: Sequence[Layer],
    flags: Sequence[str],
    folds: int | None,
    repeats: int | None,
    out: str | os.PathLike[str] | None,
) -> tuple[RunFolder, bool]:
    """The folder, and whether this is rank 0."""
    folds = 5 if folds is None and repeats is None else folds
    with joined(parse_trainer(configs, flags)) as ranks:
        return cross_validate(configs, flags, folds, repeats, out, ranks), ranks.is_first


def cross_validate(
    configs: Sequence[Layer],
    flags: Sequence[str],
    folds: int | None,
    repeats: int | None,
    out: str | os.PathLike[str] | None,
    ranks: Ranks,
) -> RunFolder:
    """Without `folds`, each repeat holds out the config's test share."""
    name, parts, wants_report = ranks.own(lambda: _plan(configs, flags, folds, repeats))
    study = RunFolder(out or Path("runs", f"{name}-crossval"))
    index, repeats = study.path / CROSSVAL_INDEX, repeats or 1
    listing = {"format": FORMAT, "folds": folds, "repeats": repeats, "runs": [*parts]}
    runs: dict[str, RunFolder] = {}

    def start() -> None:
        if not index.is_file():
            write_json(index, listing)
        elif read_json(index).get("folds") != folds:
            raise OtherRunError(f"{study.path} has another number of folds. Choose another --out.")

    def finish() -> None:
        write_json(index, listing)
        _pool(runs, study, folds, repeats)
        if wants_report or study.report.is_file():  # An earlier one would be out of date.
            try_report(study.path)

    with study_folder(study.path, CROSSVAL_INDEX, ranks):
        ranks.on_first(start)
        for number, (name, overrides) in enumerate(parts.items(), 1):
            _log.info("%s (%d of %d)", name, number, len(parts))
            runs[name] = fit_part(configs, [*flags, *as_flags(overrides)], study.path / name, ranks)
        ranks.on_first(finish)
    return study


def _plan(
    configs: Sequence[Layer], flags: Sequence[str], folds: int | None, repeats: int | None
) -> tuple[str, dict[str, dict[str, Any]], bool]:
    """The config's name, each part's keys, and whether a report is wanted."""
    repeats = 1 if repeats is None else repeats
    if type(repeats) is not int or not isinstance(folds, int | None):
        raise EcgflowError(f"folds and repeats are whole numbers, not {folds!r} and {repeats!r}.")
    if repeats < (1 if folds else 2):
        raise EcgflowError(
            "Cross-validation needs two or more folds, or two or more repeats of a hold-out."
        )
    base = parse_experiment(configs, [*flags, *as_flags({"data.folds": folds, "data.fold": 1})])
    parts = _parts(base, folds, repeats)
    # A split that cannot be made should not wait for the folds before it to train.
    for part in parts.values():
        plan = replace(base.data.plan, fold=part["data.fold"], repeat=part["data.repeat"])
        base.data.split_windows(plan)
    return base.name, parts, base.report


def _parts(base: Experiment, folds: int | None, repeats: int) -> dict[str, dict[str, Any]]:
    """All share their windows. Each starts from other random weights."""
    parts: dict[str, dict[str, Any]] = {}
    for repeat in range(1, repeats + 1):
        for fold in range(1, (folds or 1) + 1):
            name = f"fold-{fold}" if folds else f"repeat-{repeat}"
            parts[f"repeat-{repeat}-{name}" if folds and repeat > 1 else name] = {
                "data.folds": folds,
                "data.fold": fold,
                "data.repeat": repeat,
                "data.seed": base.data.seed,
                "seed_everything": (base.seed + len(parts)) % 2**32,
            }
    return parts


def _pool(runs: dict[str, RunFolder], study: RunFolder, folds: int | None, repeats: int) -> None:
    of_run = {name: run.read_metrics() for name, run in runs.items()}
    first = next(iter(of_run.values()))
    pooled = pd.concat(run.read_predictions().assign(fold=name) for name, run in runs.items())
    heads, rows, task = {}, [], task_of(first)
    for head, table in pooled.groupby("head", sort=False):
        scores = {name: metrics["heads"][head] for name, metrics in of_run.items()}
        over_folds = {
            metric: _spread([s[metric] for s in scores.values()]) for metric in task.metrics
        }
        heads[head] = task.score_table(table) | {"over_folds": over_folds}
        if all(validated := [s.get("validation") for s in scores.values()]):
            mean = fmean(each["score"] for each in validated)
            heads[head]["validation"] = validated[0] | {"score": mean}
        for name, own in scores.items():
            rows.append({"fold": name, "head": head, **{key: own[key] for key in task.metrics}})
    parts = [(run.read_description(), run.read_tally()) for run in runs.values()]
    shared = {subject for run, tally in parts for subject in run.shared_subjects(tally)}
    inherited = {subject for run, tally in parts for subject in run.seen_by_parent(tally)}
    tested = {f"{unit}s": pooled[unit].nunique() for unit in ("subject", "record", "window")}
    summary = {
        "folds": folds,
        "repeats": repeats,
        "counts": {"test": tested},
        "shared_subjects": len(shared),
        **parent_entry(parts[0][0], inherited),
        "heads": heads,
    }
    write_table(study.predictions, pooled)
    write_table(study.path / "folds.csv", pd.DataFrame(rows))
    write_json(study.metrics, first | summary)


def _spread(values: list[float | None]) -> dict[str, Any]:
    """Of the folds in which the score is defined."""
    known = [value for value in values if value is not None]
    mean, std = fmean(known) if known else None, stdev(known) if known[1:] else None
    return {"mean": mean, "std": std, "values": values}
