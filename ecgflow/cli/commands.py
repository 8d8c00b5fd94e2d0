"""One function for each command. Results go to `arguments.stdout`."""

import contextlib
import json
import logging
import os
import shlex
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import ecgflow
from ecgflow import registry
from ecgflow.cli.process import first_imports, honest_exit_status, report_error
from ecgflow.cli.scores import summarise
from ecgflow.cli.summary import name_report
from ecgflow.datasets.databases import DATABASES
from ecgflow.errors import EcgflowError, require_positive, unknown_name
from ecgflow.utils.files import data_root

_log = logging.getLogger(__name__)

Command = Callable[[Namespace], int | None]
OTHER_LISTS = ("config", "sweep", "database")


def fit(arguments: Namespace) -> None:
    configs, out = _configs_and_folder(arguments)
    with first_imports():
        from ecgflow.config.experiment import parse_experiment
        from ecgflow.training.distributed.job import joined
        from ecgflow.workflows.fit import fit_and_report

    if arguments.help_keys:
        with contextlib.redirect_stdout(arguments.stdout):
            parse_experiment([], ["--help"])  # LightningCLI prints its help and exits.
    experiment = parse_experiment(configs, arguments.flags)
    if arguments.print_config:
        print(experiment.resolved_yaml(), end="", file=arguments.stdout)
        return
    with honest_exit_status(), joined(experiment.trainer) as ranks:
        run = fit_and_report(experiment, out, arguments.resume, ranks)
    if not ranks.is_first:
        return
    print(f"{summarise(run.read_metrics())}\n\nRun folder: {run.path}", file=arguments.stdout)
    name_report(run.path, arguments.stdout)
    held_out = experiment.data.windows_in("test")["record"].iloc[0]
    example = next(r for r in experiment.data.recordings if r.name == held_out)
    words = ["ecgflow", "predict", str(run.path), str(example.path)]
    for key, value in example.read_options.items():
        text = ",".join(value) if isinstance(value, list | tuple) else value
        words.append(f"--{key.replace('_', '-')}={text}")
    _log.info("Try: %s", shlex.join(words))


def _configs_and_folder(arguments: Namespace) -> tuple[list[str], str | None]:
    """To resume, a run's folder and its config.yaml each stand for the other."""
    configs, out = arguments.config or [], arguments.out
    if arguments.resume and out and not configs and not arguments.parent:
        own = Path(out, "config.yaml").expanduser()
        for file in (own, own.with_name("run.json")):  # Only a run's config is checked for code.
            if not file.is_file():
                raise EcgflowError(f"There is no {file}. Add --resume to the stopped command.")
        return [str(own)], out
    if not (configs or arguments.parent or arguments.help_keys):
        raise EcgflowError(
            "fit needs --config, or --from to fine-tune. To finish a stopped run: --resume --out "
            "RUN."
        )
    if arguments.resume and not out:
        folders = (Path(config).expanduser().parent for config in configs)
        out = next((str(each) for each in folders if (each / "run.json").is_file()), None)
    return configs, out


def test(arguments: Namespace) -> None:
    from ecgflow.runs.pretrained import run_named
    from ecgflow.workflows.test import test_run

    flags = list(arguments.flags)
    if arguments.root:  # Quoted, because a folder may be named as a number is.
        flags.append(f"--data.root={json.dumps(arguments.root, ensure_ascii=False)}")
    with honest_exit_status():
        metrics, is_first = test_run(
            run_named(arguments.run), arguments.config, flags, arguments.window, arguments.out
        )
    if is_first:
        print(summarise(metrics), file=arguments.stdout)


def refit(arguments: Namespace) -> None:
    from ecgflow.config.finished_run import other_heads
    from ecgflow.runs.pretrained import require_whole, run_named
    from ecgflow.workflows.refit import refit_run
    from ecgflow.workflows.report import try_report

    old = require_whole(run_named(arguments.run), "refit")
    heads = other_heads(old.read_description().heads, arguments.config, arguments.flags)
    with honest_exit_status():
        run = refit_run(old, heads, arguments.out, arguments.root)
    if old.report.is_file():
        try_report(run.path, arguments.root)
    print(f"{summarise(run.read_metrics())}\n\nRun folder: {run.path}", file=arguments.stdout)
    name_report(run.path, arguments.stdout)


def predict(arguments: Namespace) -> int:
    with first_imports():
        from ecgflow.cli import predicting

    return predicting.predict(arguments)


def list_names(arguments: Namespace) -> int:
    if arguments.kind == "timm":
        print(*ecgflow.available("backbone", f"{registry.TIMM}*"), sep="\n", file=arguments.stdout)
        return 0
    kinds = [*registry.KINDS, *OTHER_LISTS]
    plurals = {registry.PLURALS.get(kind, f"{kind}s"): kind for kind in kinds}
    chosen = plurals.get(arguments.kind, arguments.kind)
    if chosen and chosen not in kinds:
        raise unknown_name("kind", arguments.kind, kinds)
    status = 0
    for kind in [chosen] if chosen else kinds:
        names = _names_of(kind)
        if names and not chosen:
            print(f"{kind}:", file=arguments.stdout)
        for name in names:
            try:
                origin = registry.origin(kind, name) if kind in registry.KINDS else "ecgflow"
            except EcgflowError as conflict:
                report_error(conflict)
                status = 2
                continue
            line = name if origin == "ecgflow" else f"{name}  ({origin})"
            print(line if chosen else f"  {line}", file=arguments.stdout)
    if chosen in (None, "backbone"):
        _log.info("Any timm/<model> is a backbone too: see `ecgflow list timm`.")
    return status


def download(arguments: Namespace) -> None:
    from ecgflow.datasets import physionet

    if arguments.database:
        require_positive(minutes=arguments.minutes)
        root, seconds = data_root(arguments.root), arguments.minutes and arguments.minutes * 60
        count = len(physionet.download(root, arguments.database, seconds))
        print(f"{count} records in {root / arguments.database}", file=arguments.stdout)
        return
    if arguments.minutes is not None:
        raise EcgflowError("--minutes goes with a DATABASE. A config says itself what it needs.")
    from ecgflow.config.experiment import parse_experiment

    root_flag = [f"--data.root={arguments.root}"] if arguments.root else []
    recordings = parse_experiment(arguments.config, root_flag).data.recordings
    folder = os.path.commonpath([r.path.resolve().parent for r in recordings])
    print(f"{len(recordings)} records in {folder}", file=arguments.stdout)


def _names_of(kind: str) -> list[str]:
    if kind in ("config", "sweep"):
        from ecgflow.config.sources import bundled_configs

        return [
            name for name in bundled_configs() if name.startswith("sweeps/") == (kind == "sweep")
        ]
    return list(DATABASES) if kind == "database" else ecgflow.available(kind)
