"""Training every cell of a grid, into one table."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ecgflow.config.experiment import DEVICE_KEYS, check_keys, wants_report
from ecgflow.config.flags import as_flags
from ecgflow.config.grid import STUDY_KEYS, Cell, Sweep
from ecgflow.errors import EcgflowError, warn
from ecgflow.metrics.names import SHOWN
from ecgflow.report.score_tables import sweep_metrics
from ecgflow.runs.folder import SWEEP_INDEX, RunFolder
from ecgflow.runs.results import on_unseen_subjects
from ecgflow.tasks.kinds import task_of
from ecgflow.utils.files import write_json
from ecgflow.utils.ranks import Ranks
from ecgflow.utils.run_format import FORMAT, read_json
from ecgflow.utils.tables import write_table
from ecgflow.workflows.crossval import cross_validate
from ecgflow.workflows.locking import OtherRunError
from ecgflow.workflows.report import try_report
from ecgflow.workflows.studies import fit_part, study_folder

_log = logging.getLogger(__name__)

_BEFORE = ["head", "status", "split", "val"]
_AFTER = ["unseen_subjects", "simulated", "folder", "error"]


def run_sweep(sweep: Sweep, flags: Sequence[str], folder: Path, ranks: Ranks) -> pd.DataFrame:
    """A row for each cell and head. A cell that fails has one row, with its error."""
    cells = sweep.cells
    ranks.on_each(lambda: _check(sweep, flags))
    with study_folder(folder, SWEEP_INDEX, ranks):
        # Earlier rows stay until their cell's turn, so that a stopped rerun loses none.
        listed = ranks.on_first(lambda: _listed_cells(sweep, folder))
        write = partial(ranks.on_first, lambda: _write(sweep, listed, folder))
        if not ranks.on_first((folder / SWEEP_INDEX).exists):
            write()
        for number, (cell, entry) in enumerate(zip(cells, listed, strict=False), 1):
            _log.info("Cell %d of %d: %s", number, len(cells), cell.name)
            try:
                rows = _score_rows(_run_cell(sweep, cell, flags, folder / cell.name, ranks))
                entry.update(status="finished", rows=rows)
            except OtherRunError:
                raise
            except Exception as error:  # One cell may run out of memory, and the others not.
                if not ranks.all_know(error):
                    raise
                kind = "" if isinstance(error, EcgflowError) else f"{type(error).__name__}: "
                warn(f"The cell {cell.name} failed: {kind}{error}")
                entry.update(status="failed", rows=[{"error": f"{kind}{error}".replace("\n", " ")}])
            table = write()
        if wants_report(sweep.layers, flags) or ranks.on_first(RunFolder(folder).report.is_file):
            ranks.on_first(lambda: try_report(folder))
    return table


def _listed_cells(sweep: Sweep, folder: Path) -> list[dict[str, Any]]:
    """The grid's cells, and after them those that an earlier grid finished here."""
    earlier = {}
    if (folder / SWEEP_INDEX).exists():
        index = read_json(folder / SWEEP_INDEX)
        earlier = {cell["folder"]: cell for cell in index["cells"]}
        any_finished = any(cell["status"] == "finished" for cell in index["cells"])
        if any_finished and set(index["axes"]) != set(sweep.axes):
            raise OtherRunError(
                f"{folder} holds a sweep over {', '.join(index['axes'])}. Choose another --out."
            )
    waiting = {"status": "waiting", "rows": []}
    listed = [
        earlier.pop(cell.name, {"folder": cell.name, "values": cell.labels, **waiting})
        for cell in sweep.cells
    ]
    return listed + [cell for cell in earlier.values() if cell["status"] == "finished"]


def _write(sweep: Sweep, listed: list[dict[str, Any]], folder: Path) -> pd.DataFrame:
    write_json(folder / SWEEP_INDEX, {"format": FORMAT, "axes": [*sweep.axes], "cells": listed})
    rows = [cell | cell["values"] | row for cell in listed for row in cell["rows"]]
    metrics = sweep_metrics(rows)
    scores = [*metrics, f"{metrics[0]}_low", f"{metrics[0]}_high"]
    table = pd.DataFrame(rows, columns=[*sweep.axes, *_BEFORE, *scores, *_AFTER])
    write_table(folder / "sweep.csv", table)
    return table


def _check(sweep: Sweep, flags: Sequence[str]) -> None:
    """A misspelt key would fail every cell alike."""
    varied = {key for cell in sweep.cells for key in cell.overrides} - set(STUDY_KEYS)
    check_keys(sweep.layers, [*flags, *as_flags(dict.fromkeys(varied))])
    given = {flag.partition("=")[0].removeprefix("--") for flag in flags}
    for key in given & varied:
        raise EcgflowError(f"The grid varies {key}. Change it there, or with --grid.")
    for key in varied & set(DEVICE_KEYS):
        raise EcgflowError(f"All cells run on the same devices, so the grid cannot vary {key}.")
    for axis in set(sweep.axes) & {
        *_BEFORE,
        *_AFTER,
        *SHOWN,
        *(f"{m}_{end}" for m in SHOWN for end in ("low", "high")),
    }:
        raise EcgflowError(f"The grid's axis {axis!r} has the name of a result column. Rename it.")


def _run_cell(
    sweep: Sweep, cell: Cell, flags: Sequence[str], folder: Path, ranks: Ranks
) -> dict[str, Any]:
    overrides = sweep.study | cell.overrides
    folds, repeats = (overrides.pop(key, None) for key in STUDY_KEYS)
    flags = [*flags, *as_flags(overrides)]
    if folds is None and repeats is None:
        run = fit_part(sweep.layers, flags, folder, ranks)
    else:
        run = cross_validate(sweep.layers, flags, folds, repeats, folder, ranks)
    return ranks.on_first(run.read_metrics)


def _score_rows(metrics: dict[str, Any]) -> list[dict[str, Any]]:
    rows, names = [], task_of(metrics).metrics
    for head, scores in metrics["heads"].items():
        low, high = scores["intervals"][names[0]] or (None, None)
        rows.append(
            {
                "head": head,
                "split": metrics["split"],
                "val": scores.get("validation", {}).get("score"),
                **{metric: scores[metric] for metric in names},
                f"{names[0]}_low": low,
                f"{names[0]}_high": high,
                "unseen_subjects": on_unseen_subjects(metrics),
                "simulated": metrics["simulated"],
            }
        )
    return rows
