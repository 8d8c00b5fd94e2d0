"""The commands that explain a finished run, and report on it."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ecgflow.cli.process import honest_exit_status
from ecgflow.cli.recordings import READING_FLAGS, given_beats, read_options
from ecgflow.cli.summary import summarise_explanation
from ecgflow.errors import EcgflowError
from ecgflow.report.wording import default_head

_FOR_A_FILE = ("class", "lead", "annotations", "start", "end", *READING_FLAGS)


def explain(arguments: Namespace) -> None:
    from ecgflow.inference.windowing import requested_leads
    from ecgflow.report.source import Source
    from ecgflow.runs.folder import CROSSVAL_INDEX
    from ecgflow.runs.pretrained import require_whole, run_named
    from ecgflow.workflows.explain import Request, explain_folds, explain_recording, explain_run

    given = vars(arguments)
    for flag in _FOR_A_FILE if arguments.file is None else ():
        if given[flag] is not None:
            raise EcgflowError(f"--{flag.replace('_', '-')} goes with a FILE to explain.")
    run = require_whole(run_named(arguments.run), "explain")
    options = _options(arguments.option)
    places = (arguments.out, arguments.root, arguments.device)
    changes = (arguments.explainer, options, arguments.windows, *places)
    if (run.path / CROSSVAL_INDEX).is_file() and arguments.file is None and not arguments.out:
        study = Source(run.path)
        requests = [Request.of(fold, *changes) for fold in study.runs]
        with honest_exit_status():
            folder = explain_folds(study, requests)
    elif arguments.file is None:
        with honest_exit_status():
            folder = explain_run(Request.of(run, *changes))
    else:
        request, path = Request.of(run, *changes), Path(arguments.file).expanduser()
        span, has_beats = (arguments.start or 0.0, arguments.end), bool(arguments.annotations)
        record = requested_leads(
            request.description, path, arguments.lead, *span, has_beats, read_options(arguments)
        )
        beats = given_beats(arguments, path, record.fs)
        folder = explain_recording(request, record, given["class"], *span, beats)
    text = summarise_explanation(*folder.summary(), default_head(run.read_metrics()))
    print(f"{text}\n\nFolder: {folder.path}", file=arguments.stdout)


def report(arguments: Namespace) -> None:
    from ecgflow.runs.pretrained import require_whole, run_named
    from ecgflow.workflows.report import rebuild_report

    page = rebuild_report(require_whole(run_named(arguments.run), "report").path, arguments.root)
    print(f"Report: {page}", file=arguments.stdout)


def _options(pairs: list[str]) -> dict[str, Any]:
    from ecgflow.config.sources import read_value

    options = {}
    for pair in pairs:
        key, _, text = pair.partition("=")
        if not key or not text:
            raise EcgflowError(f"Write --option as KEY=VALUE, such as samples=400, not {pair!r}.")
        options[key] = text if key == "layer" else read_value(text)  # A layer 1.10 is no number.
    return options
