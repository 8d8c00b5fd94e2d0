"""The commands that make or compare many runs."""

import json
from argparse import Namespace
from pathlib import Path

from ecgflow.cli.process import honest_exit_status
from ecgflow.cli.scores import summarise
from ecgflow.cli.summary import name_report, summarise_comparison, summarise_sweep
from ecgflow.errors import EcgflowError


def crossval(arguments: Namespace) -> None:
    from ecgflow.workflows.crossval import run_crossval

    if not (arguments.config or arguments.parent):
        raise EcgflowError("crossval needs --config, or --from to fine-tune.")
    with honest_exit_status():
        study, is_first = run_crossval(
            arguments.config, arguments.flags, arguments.folds, arguments.repeats, arguments.out
        )
    if not is_first:
        return
    print(f"{summarise(study.read_metrics())}\n\nFolder: {study.path}", file=arguments.stdout)
    name_report(study.path, arguments.stdout)


def sweep(arguments: Namespace) -> int:
    from ecgflow.config.experiment import parse_trainer
    from ecgflow.config.grid import STUDY_KEYS, parse_sweep
    from ecgflow.training.distributed.job import joined
    from ecgflow.workflows.sweep import run_sweep

    plan = parse_sweep(arguments.config, arguments.grid)
    given = {key: getattr(arguments, key) for key in STUDY_KEYS}
    plan.study.update({key: value for key, value in given.items() if value is not None})
    name = f"{plan.name.removeprefix('sweeps-')}-sweep"
    folder = Path(arguments.out or Path("runs", name)).expanduser()
    with honest_exit_status(), joined(parse_trainer(plan.layers, arguments.flags)) as ranks:
        rows = run_sweep(plan, arguments.flags, folder, ranks).to_dict("records")
    if not ranks.is_first:
        return 0
    text = summarise_sweep(rows, [*plan.axes])
    print(f"{text}\n\nTable: {folder / 'sweep.csv'}", file=arguments.stdout)
    name_report(folder, arguments.stdout)
    return int(any(row["status"] == "failed" for row in rows))


def compare(arguments: Namespace) -> None:
    from ecgflow.workflows import compare

    a = compare.Side.parse(arguments.a, arguments.head)
    b = compare.Side.parse(arguments.b, arguments.head_b or arguments.head)
    result = compare.compare(a, b, arguments.metric)
    if arguments.json:
        print(json.dumps(result, indent=2), file=arguments.stdout)
    else:
        print(summarise_comparison(result, arguments.a, arguments.b), file=arguments.stdout)
