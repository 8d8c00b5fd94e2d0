"""Saying what is in one recording."""

import copy
import os
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ecgflow.analysis.corrections import Corrections, Subject, recording_id
from ecgflow.analysis.definitions import Definitions
from ecgflow.analysis.findings import find
from ecgflow.analysis.folder import AnalysisFolder
from ecgflow.analysis.grouping import group_beats
from ecgflow.analysis.models import Models, RunName
from ecgflow.analysis.result import Result
from ecgflow.errors import EcgflowError, collected_warnings, warn
from ecgflow.inference.windowing import opened
from ecgflow.io.record import Record
from ecgflow.io.source import ReadOptions
from ecgflow.io.stream import Stream
from ecgflow.registry import check_option_names
from ecgflow.runs.pretrained import portable_name, run_named

_loaded = threading.local()  # A network's hooks must not be shared between threads.


class Analysis:
    """What is in a recording, as `ecgflow.analyze` returns it."""

    def __init__(self, result: Result) -> None:
        self._result = result

    @property
    def beats(self) -> pd.DataFrame:
        """A row for each beat: `sample, time_s, predicted, p_<class>..., cluster, exemplar`..."""
        return self._result.beats.copy()

    @property
    def episodes(self) -> pd.DataFrame:
        """A row for each episode: `kind, start_s, end_s`..."""
        return self._result.episodes.copy()

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json. What is None has its reason under `not_measured`."""
        return copy.deepcopy(self._result.summary)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the tables, the summary, WFDB annotations and the report. Returns its path."""
        target = AnalysisFolder(Path(folder).expanduser())
        if target.corrections.exists() and not self._result.corrections:
            raise EcgflowError(
                f"{target.path} holds a reviewed analysis, and this one has no corrections. Give "
                f"corrections={str(target.corrections)!r}, or choose another folder."
            )
        save(self._result, target, {})
        return target.report

    def __repr__(self) -> str:
        from ecgflow.report.recording.phrases import as_text

        return as_text(self._result.summary)


@dataclass(frozen=True)
class Request:
    """How recordings are to be analysed. It is small, and can be sent to another process."""

    runs: tuple[str, ...]
    lead: str | None
    definitions: Definitions
    read_options: ReadOptions

    @classmethod
    def of(
        cls,
        runs: tuple[RunName, ...],
        lead: str | None,
        definitions: Mapping[str, float] | None,
        read_options: Mapping[str, Any] | None,
    ) -> "Request":
        check_option_names(ReadOptions, read_options or {}, "read_options")
        options, rules = ReadOptions(**read_options or {}), Definitions.of(definitions)
        request = cls(tuple(map(portable_name, runs)), lead, rules, options)
        request.models.check(lead)
        return request

    @property
    def models(self) -> Models:
        """Those of the last request are kept, unless a run has been trained again since."""
        files = (run_named(run).description for run in self.runs)
        key = [(file.absolute(), file.is_file() and file.stat().st_mtime_ns) for file in files]
        if getattr(_loaded, "key", None) != key:
            _loaded.models, _loaded.key = Models(*self.runs), key
        return _loaded.models


def analyze(
    record: Record | str | os.PathLike[str],
    corrections: str | os.PathLike[str] | Mapping[int, str] | None = None,
    *,
    lead: str | None = None,
    definitions: Mapping[str, float] | None = None,
    beats_model: RunName = "beats",
    af_model: RunName = "af",
    waves_model: RunName = "waves",
    read_options: Mapping[str, Any] | None = None,
) -> Analysis:
    """Find a recording's beats and episodes, sum them up, and group the beats for a review.

    Args:
        record: A recording, or a path, which is then read bit by bit.
        corrections: A file that the report has saved, or labels by the beats' `sample`. The label
            X strikes out what is no beat.
        lead: Use this lead alone. By default all are used.
        definitions: Thresholds in place of the usual ones, such as `{"pause_s": 3}`.
        beats_model: A run that classifies beats, in place of the pretrained one.
        af_model: A run that labels stretches of time, and has a class AF.
        waves_model: A run that segments P, QRS and T.
        read_options: Keywords of `ecgflow.read` that the file needs, such as `{"fs": 250}`.
    """
    request = Request.of((beats_model, af_model, waves_model), lead, definitions, read_options)
    if read_options and isinstance(record, Record):
        raise EcgflowError("read_options are for a file, and this is a Record.")
    given = None if corrections is None else Corrections.of(corrections)
    with collected_warnings() as cautions:
        result = analysed(opened(record, request.read_options, lead=lead), request, given, cautions)
    for message in cautions:
        warn(message)
    return Analysis(result)


def analysed(
    stream: Stream, request: Request, corrections: Corrections | None, cautions: list[str]
) -> Result:
    """`cautions` is the list that collects this recording's warnings."""
    models, signal_id = request.models, recording_id(stream)
    models.check(request.lead)
    if corrections:
        corrections.require_recording(stream.name, signal_id)
    findings = find(stream, models, request.lead, request.definitions)
    subject = Subject.of(stream.name, signal_id, findings.samples)
    reviewed = np.full((2, subject.beats), "")
    if corrections:
        reviewed = corrections.labels_for(subject, findings.samples)
    groups = group_beats(findings)
    result = Result(
        subject, findings, groups, corrections, reviewed, models, request.definitions, cautions
    )
    result.summary  # noqa: B018  While the file is at hand, and the warnings are collected.
    return result


def save(result: Result, folder: AnalysisFolder, extras: Mapping[str, Any]) -> None:
    from ecgflow.report.recording.page import page_of

    folder.require_own()
    folder.write(result, page_of(result), extras)
