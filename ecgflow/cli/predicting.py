"""The command that classifies files and folders. A bad file costs only its own rows."""

import logging
import shutil
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import pandas as pd
from tqdm import tqdm

from ecgflow.cli.process import report_error
from ecgflow.cli.recordings import given_beats, read_options
from ecgflow.cli.summary import summarise_predictions
from ecgflow.errors import EcgflowError, cause_of
from ecgflow.inference.annotations import Annotations
from ecgflow.inference.model import StoredModel
from ecgflow.inference.predictor import predicted_rows
from ecgflow.inference.summaries import new_summary
from ecgflow.inference.windowing import check_request, model_leads
from ecgflow.io.folders import named_recordings, path_text, place_of
from ecgflow.io.reading import Readers
from ecgflow.runs.pretrained import run_named
from ecgflow.utils.devices import announce
from ecgflow.utils.files import put_in_place, scratch_beside
from ecgflow.utils.tables import begins_with, mark_as_utf8, write_table

_log = logging.getLogger(__name__)

_HEADERS = {"--out": b"record,start_s,end_s,", "--summary": b"record,status,duration_s,"}


def predict(arguments: Namespace) -> int:
    batch = _Batch(arguments)
    out, summary = _target("--out", arguments.out), _target("--summary", arguments.summary)
    if out and out == summary:
        raise EcgflowError("--out and --summary must be different files.")
    if batch.wfdb:
        batch.wfdb.mkdir(parents=True, exist_ok=True)
    announce(batch.model.device)
    recordings, rows = named_recordings(arguments.files, batch.readers), []
    with _opened(out, arguments.stdout) as destination:
        for name, path in tqdm(recordings.items(), "Predicting", leave=False, disable=None):
            rows.append(
                {"record": name, "file": path_text(path), **batch.predict(name, path, destination)}
            )
    form = new_summary(batch.model.description)
    table = pd.DataFrame(rows, columns=form.columns).convert_dtypes()
    if summary:
        write_table(summary, table)
    _log.info("%s", summarise_predictions(rows, form.shown))
    if failed := sum(row["status"] == "failed" for row in rows):
        _log.info("%d of %d recording(s) failed", failed, len(rows))
    return 2 if failed else 0


class _Batch:
    def __init__(self, arguments: Namespace) -> None:
        self._arguments, self._options = arguments, read_options(arguments)
        self.model = StoredModel(run_named(arguments.run), arguments.device)
        self.readers = Readers()
        self.wfdb = Path(arguments.wfdb).expanduser() if arguments.wfdb else None
        self._head, self._has_header = self.model.head(arguments.head), False
        self._span = (arguments.start or 0.0, arguments.end)
        has_beats = bool(arguments.annotations)
        check_request(self.model.description, arguments.lead, *self._span, has_beats)

    def predict(self, name: str, path: Path, destination: TextIO) -> dict[str, Any]:
        """The recording's row of the summary. Its own rows are passed on only if all are there."""
        with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as rows:
            try:
                summary = self._write(name, path, rows)
            except Exception as error:
                cause = cause_of(error, path)
                with tqdm.external_write_mode():
                    report_error(cause)
                return {"status": "failed", "error": cause}
            rows.seek(0)
            shutil.copyfileobj(rows, destination)
        self._has_header = True
        return summary

    def _write(self, name: str, path: Path, file: TextIO) -> dict[str, Any]:
        run, arguments = self.model.description, self._arguments
        if path.is_dir():
            raise EcgflowError(f"The folder {path} holds no recording that ecgflow reads.")
        stream = model_leads(run, path, arguments.lead, self._options, self.readers)
        stream, beats = replace(stream, name=name), given_beats(arguments, path, stream.fs)
        summary, annotations = new_summary(run), Annotations(run, stream.fs)
        for number, rows in enumerate(
            predicted_rows(self.model, self._head, stream, *self._span, beats)
        ):
            write_table(file, rows, header=not number and not self._has_header)
            summary.add(rows)
            if self.wfdb:
                annotations.add(rows)
        if self.wfdb:
            annotations.write(place_of(name, self.wfdb))
        return summary.row(stream)


def _target(flag: str, given: str | None) -> Path | None:
    """Earlier predictions may be replaced. A recording or a run's own file may not."""
    if not given:
        return None
    path = Path(given).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise EcgflowError(f"{flag} {path} is not a file. Omit --out to use standard output.")
    if path.is_file() and path.stat().st_size and not begins_with(path, _HEADERS[flag]):
        raise EcgflowError(f"{path} exists and is not from `predict`. Choose another {flag}.")
    return path


@contextmanager
def _opened(path: Path | None, stdout: TextIO) -> Iterator[TextIO]:
    """Where every recording fails, an earlier file stays."""
    if path is None:
        yield stdout
        return
    with scratch_beside(path) as scratch:
        with scratch.open("w", encoding="utf-8", newline="") as file:
            yield file
        if scratch.stat().st_size:
            mark_as_utf8(scratch)
            put_in_place(scratch, path)
