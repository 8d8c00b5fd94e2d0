"""The folder that holds one recording's analysis."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ecgflow.analysis.corrections import MismatchError
from ecgflow.analysis.result import FORMAT, Result
from ecgflow.errors import EcgflowError, require_known_format
from ecgflow.inference.annotations import ANNOTATOR, READABLE_FROM, UNREADABLE_FROM, write_marks
from ecgflow.utils.files import remove_scratch, write_json, write_text
from ecgflow.utils.tables import write_table

_AF_FROM, _OTHER_RHYTHM_FROM = ("+", "(AFIB"), ("+", "(N")


class AnalysisFolder:
    """summary.json says "unfinished" while the other files are being replaced."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.summary, self.report = path / "summary.json", path / "report.html"
        self.beats, self.episodes = path / "beats.csv", path / "episodes.csv"
        self.corrections = path / "corrections.json"  # Those that were applied.

    def read_summary(self) -> dict[str, Any] | None:
        """None unless `analyze` wrote it."""
        with suppress(OSError, ValueError, RecursionError):
            content = json.loads(self.summary.read_bytes())
            if isinstance(content, dict) and {"format", "record", "status", "ecgflow"} <= set(
                content
            ):
                return content
        return None

    def finished(self, inputs_id: str) -> dict[str, Any] | None:
        """The summary, if every file is there and was made from these inputs."""
        summary = self.read_summary()
        if not summary or summary.get("inputs_id") != inputs_id:
            return None
        files = (self.beats, self.episodes, self.report, self._annotations(summary["record"]))
        return summary if all(file.is_file() for file in files) else None

    def require_same_file(self, file_ids: Mapping[str, str], path: Path) -> None:
        """A file may change, or move. One that differs in both is another of the same name."""
        known = (self.read_summary() or {}).get("file_ids")
        if isinstance(known, dict) and all(known.get(key) != own for key, own in file_ids.items()):
            raise MismatchError(
                f"{self.path} holds the analysis of another file than {path}. Analyse both in one "
                "command, which names them apart, or choose another --out."
            )

    def require_own(self) -> None:
        """An earlier analysis may be replaced, and nothing else."""
        if self.path.exists() and not self.path.is_dir():
            raise EcgflowError(f"{self.path} is a file, and an analysis needs a folder there.")
        if summary := self.read_summary():
            require_known_format(self.summary, summary["format"], FORMAT)
            return
        for file in (self.summary, self.report, self.beats, self.episodes):
            if file.exists():
                raise EcgflowError(
                    f"{file} exists, and no summary.json of `analyze` says that it may be "
                    "replaced. Remove it, or choose another folder."
                )

    def write(self, result: Result, page: str, extras: Mapping[str, Any]) -> None:
        self.require_own()
        summary = result.summary | dict(extras)
        self.path.mkdir(parents=True, exist_ok=True)
        remove_scratch(self.path, "*")
        known = {key: summary[key] for key in ("format", "record", "ecgflow")}
        write_json(self.summary, known | {"status": "unfinished"})
        if result.corrections:
            write_text(self.corrections, json.dumps(result.corrections.as_json(result.subject)))
        write_table(self.beats, result.beats)
        write_table(self.episodes, result.episodes)
        self._write_annotations(result)
        write_text(self.report, page)
        write_json(self.summary, summary)

    def _annotations(self, record: str) -> Path:
        return self.path / f"{Path(record).name}.{ANNOTATOR}"

    def _write_annotations(self, result: Result) -> None:
        timeline, stream = result.timeline, result.findings.stream
        changes = [(timeline.unreadable, UNREADABLE_FROM, READABLE_FROM)]
        samples, marks = [], []
        if timeline.af is not None:
            changes.append((timeline.af, _AF_FROM, _OTHER_RHYTHM_FROM))
            if not len(timeline.af) or timeline.af[0, 0] > 0:
                samples, marks = [0], [_OTHER_RHYTHM_FROM]
        for times, *pair in changes:
            edges = np.rint(times.ravel() * stream.fs).astype(int)
            samples += edges[edges < stream.samples].tolist()
            marks += (pair * len(times))[: (edges < stream.samples).sum()]
        samples += result.beats["sample"].tolist()
        marks += [(label, "") for label in timeline.labels.tolist()]
        record = self._annotations(result.subject.recording).with_suffix("")
        write_marks(record, samples, marks, stream.fs)
