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
    from ecgflow.inference.windowing import check_request, model_leads
    from ecgflow.report.pages import draw_explanation
    from ecgflow.report.source import Source
    from ecgflow.runs.folder import CROSSVAL_INDEX, RunFolder
    from ecgflow.runs.pretrained import users_run
    from ecgflow.workflows import fit as workflow
    from ecgflow.workflows.explain import Request, explain_recording

    given = vars(arguments)
    for flag in _FOR_A_FILE if arguments.file is None else ():
        if given[flag] is not None:
            raise EcgflowError(f"--{flag.replace('_', '-')} goes with a FILE to explain.")
    run, out = users_run(arguments.run, "explain"), None
    if arguments.out:
        (target := RunFolder(arguments.out)).require_unused()
        out = target.path
    changes = (arguments.explainer, _options(arguments.option), arguments.windows)
    if (run.path / CROSSVAL_INDEX).is_file() and arguments.file is None and out is None:
        study = Source(run.path)
        requests = [Request.of(fold, *changes) for fold in study.runs]
        with honest_exit_status():
            folder = workflow.explain_folds(study, requests, arguments.root)
    elif arguments.file is None:
        with honest_exit_status():
            folder = workflow.explain_run(Request.of(run, *changes), out, arguments.root)
    else:
        request = Request.of(run, *changes)
        model, start_s = request.description, arguments.start or 0.0
        check_request(model, arguments.lead, start_s, arguments.end, bool(arguments.annotations))
        path = Path(arguments.file).expanduser()
        record = model_leads(model, path, arguments.lead, read_options(arguments))
        beats = given_beats(arguments, path, record.fs)
        workflow.ensure_background(request, arguments.root)
        folder = explain_recording(
            request,
            record,
            out,
            target=given["class"],
            start_s=start_s,
            end_s=arguments.end,
            beats=beats,
        )
        draw_explanation(folder)
    text = summarise_explanation(*folder.summary(), default_head(run.read_metrics()))
    print(f"{text}\n\nFolder: {folder.path}", file=arguments.stdout)


def report(arguments: Namespace) -> None:
    from ecgflow.runs.pretrained import users_run
    from ecgflow.workflows.fit import rebuild_report

    page = rebuild_report(users_run(arguments.run, "report").path, arguments.root)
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
