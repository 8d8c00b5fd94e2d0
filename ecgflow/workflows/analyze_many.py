"""Analysing files and folders into one folder. A bad file costs only its own row."""

import hashlib
import json
import logging
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import ecgflow
from ecgflow.analysis.corrections import Corrections, MismatchError
from ecgflow.analysis.folder import AnalysisFolder
from ecgflow.analysis.models import RunName
from ecgflow.analysis.overview import Overview
from ecgflow.errors import EcgflowError, abridged, cause_of, collected_warnings, warn
from ecgflow.inference.windowing import opened
from ecgflow.io.folders import named_recordings, path_text, place_of
from ecgflow.io.reading import Readers
from ecgflow.utils.files import held
from ecgflow.workflows.analyze import Request, analysed, save

_log = logging.getLogger(__name__)

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
_LOGGED_STEPS = 20  # Of the progress, where no terminal shows a bar.


class _Job(NamedTuple):
    name: str
    path: Path
    folder: Path
    corrections: Corrections | None


class _Outcome(NamedTuple):
    summary: dict[str, Any]  # Or, for a failure, just the record, its status and the error.
    was_finished: bool = False
    was_refused: bool = False  # So that its earlier row still holds.


def analyze_many(
    recordings: Paths,
    out: str | os.PathLike[str],
    *,
    corrections: Paths | None = None,
    jobs: int | None = None,
    lead: str | None = None,
    definitions: Mapping[str, float] | None = None,
    beats_model: RunName = "beats",
    af_model: RunName = "af",
    waves_model: RunName = "waves",
    read_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Do what `ecgflow analyze` does, and return these recordings' rows of recordings.csv.

    The arguments that are not listed here are those of `analyze`.

    Args:
        recordings: Files, or folders of them.
        out: It gets a folder for each recording. What is finished there is skipped.
        corrections: Files that reports have saved, or folders of them.
        jobs: How many recordings to work on at once, as joblib's `n_jobs`. By default one, or what
            a surrounding `joblib.parallel_config` says.
    """
    if jobs is not None and (not isinstance(jobs, int) or jobs == 0):
        raise EcgflowError(f"jobs is a whole number from 1, or -1 for all cores, but is {jobs!r}.")
    request = Request.of((beats_model, af_model, waves_model), lead, definitions, read_options)
    overview = Overview(folder := Path(out).expanduser().absolute())
    named = named_recordings(_listed(recordings), Readers(), overview.is_output)
    if not named:
        raise EcgflowError("Name at least one recording, or a folder of them.")
    reviews = _assigned(_corrections_in(_listed(corrections or ())), list(named))
    work = [
        _Job(n, path.absolute(), place_of(n, folder), reviews.get(n)) for n, path in named.items()
    ]
    if len({job.folder for job in work}) < len(work):
        raise EcgflowError("Two recordings would get one folder. Give their absolute paths.")
    with held(folder):
        rows, own = overview.read(), {}
        try:
            for done, outcome in enumerate(_outcomes(work, request, jobs), 1):
                name = outcome.summary["record"]
                own[name] = overview.row(outcome.summary, path_text(named[name]))
                if not (outcome.was_refused and name in rows):
                    rows[name] = own[name]
                if done * _LOGGED_STEPS // len(work) > (done - 1) * _LOGGED_STEPS // len(work):
                    overview.write(rows)
        finally:
            overview.write(rows)
    return overview.table(own[name] for name in named)


def _outcomes(work: list[_Job], request: Request, jobs: int | None) -> Iterable[_Outcome]:
    each = Parallel(1 if len(work) == 1 and jobs else jobs, return_as="generator_unordered")
    skipped = 0
    with tqdm(desc="Analysing", total=len(work), unit="record", leave=False, disable=None) as bar:
        if bar.disable:
            _log.info("Analysing %d recording(s)", len(work))
        for done, outcome in enumerate(each(delayed(_work_on)(job, request) for job in work), 1):
            skipped += outcome.was_finished
            bar.update()
            with tqdm.external_write_mode():
                for message in () if outcome.was_finished else outcome.summary.get("warnings", ()):
                    warn(message)
                if bar.disable and len(work) > 1 and not done % -(-len(work) // _LOGGED_STEPS):
                    _log.info("%d of %d done", done, len(work))
            yield outcome
    if skipped:
        _log.info("Skipped %d recording(s) that were already finished", skipped)


def _work_on(job: _Job, request: Request) -> _Outcome:
    """This may run in another process, or on another machine that has the same files."""
    folder, readers, corrections = AnalysisFolder(job.folder), Readers(), job.corrections
    try:
        with collected_warnings() as cautions:
            if job.path.is_dir():
                raise EcgflowError(f"The folder {job.path} holds no recording that ecgflow reads.")
            folder.require_own()
            # A review stays in force until another replaces it.
            if corrections is None and folder.corrections.is_file():
                corrections = Corrections.of(folder.corrections)
            file_ids = _file_ids(readers.files(job.path))
            folder.require_same_file(file_ids, job.path)
            inputs_id = _inputs_id(file_ids["content"], request, corrections)
            if summary := folder.finished(inputs_id):
                return _Outcome(summary | {"record": job.name}, was_finished=True)
            stream = replace(
                opened(job.path, request.read_options, readers, request.lead), name=job.name
            )
            result = analysed(stream, request, corrections, cautions)
            save(result, folder, {"inputs_id": inputs_id, "file_ids": file_ids})
        return _Outcome(result.summary)
    except Exception as error:
        failure = {"record": job.name, "status": "failed", "error": cause_of(error, job.path)}
        return _Outcome(failure, was_refused=isinstance(error, MismatchError))


def _file_ids(files: list[Path]) -> dict[str, str]:
    """Hashes, since a path may say more than its owner wants to pass on."""
    content = hashlib.sha256()
    for file in files:
        with file.open("rb") as stream:
            content.update(hashlib.file_digest(stream, "sha256").digest())
    return {
        "content": content.hexdigest(),
        "path": hashlib.sha256(bytes(files[0].resolve())).hexdigest(),
    }


def _inputs_id(content: str, request: Request, corrections: Corrections | None) -> str:
    """It changes with whatever could change the results."""
    labels = corrections and [
        corrections.subject and (corrections.subject.recording_id, corrections.subject.beats_id),
        *(sorted(own.items()) for own in (corrections.by_group, corrections.by_beat)),
    ]
    settings = asdict(request) | {"runs": request.models.described}
    return hashlib.sha256(
        json.dumps([ecgflow.__version__, content, settings, labels]).encode()
    ).hexdigest()


def _listed(given: Paths) -> list[str | os.PathLike[str]]:
    paths = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise EcgflowError(f"Give paths of files or folders, and no {type(path).__name__}.")
    return paths


def _corrections_in(paths: list[str | os.PathLike[str]]) -> list[Corrections]:
    found: list[Corrections] = []
    for path in (Path(each).expanduser() for each in paths):
        if not (files := sorted(path.glob("*corrections*.json")) if path.is_dir() else [path]):
            raise EcgflowError(f"The folder {path} holds no file named like 100.corrections.json.")
        found += map(Corrections.of, files)
    return found


def _assigned(reviews: list[Corrections], names: list[str]) -> dict[str, Corrections]:
    """By name. Whether the signal is the same is seen once it is read."""
    assigned: dict[str, Corrections] = {}
    for review in reviews:
        assert review.subject
        wanted = review.subject.recording
        alike = [name for name in names if Path(name).name == Path(wanted).name]
        fitting = (
            [wanted] if wanted in names else names if len(names) == len(reviews) == 1 else alike
        )
        if len(fitting) != 1:
            raise EcgflowError(
                f"{review.source} was made for the recording {wanted}, which is not one of "
                f"{abridged(names)}."
            )
        if (other := assigned.setdefault(fitting[0], review)) is not review:
            raise EcgflowError(
                f"{other.source} and {review.source} are both for {wanted}. Give the newer alone: "
                "a page saves all of its corrections each time."
            )
    return assigned
