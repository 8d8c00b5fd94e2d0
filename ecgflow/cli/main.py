"""The `ecgflow` command. Heavy imports wait until a command needs them."""

import argparse
import contextlib
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import ecgflow
from ecgflow.cli import analyzing, commands, explaining, exporting, recordings, scoring, studies
from ecgflow.cli.process import exit_at_once, keep_freed_memory, plain_messages, report_error
from ecgflow.errors import EcgflowError, ReportedError, lacks_memory
from ecgflow.metrics.names import SHOWN
from ecgflow.registry import KINDS

_FIT_KEYS = """\
Any config key is also a flag, and overrides the file:
  --trainer.max_epochs 5   --model.backbone NAME   --data.root FOLDER   --seed_everything 1
  --data.pipeline.cwt.wavelet bump   --heads.svm.C 10
"""
_TEST_KEYS = """\
Flags can also name the other data:
  --data.dataset aha-ludb-beats   --data.dataset_options.normal_only false   --data.leads V5
And the devices that share the work:
  --trainer.devices 4   --trainer.num_nodes 2   --trainer.accelerator cpu
"""
_REFIT_KEYS = """\
Flags replace the heads, or change one:
  --heads '[svm, knn, {name: random-forest, tap: fc8}]'   --heads.svm.search '{C: [1, 10]}'
"""


def run() -> NoReturn:
    keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A pipe would get the locale's code page.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    status = main()
    if sys.argv[1:2] == ["predict"]:
        exit_at_once(status)
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments, flags = parser.parse_known_args(argv)
    if flags and not arguments.takes_keys:
        parser.error(f"unrecognized arguments: {' '.join(flags)}")
    if parent := getattr(arguments, "parent", None):
        flags.append(f"--model.parent={parent}")
    arguments.flags, arguments.stdout = flags, sys.stdout
    try:
        # Only results reach standard output. Lightning's progress bars would go there too.
        with plain_messages(), contextlib.redirect_stdout(sys.stderr):
            return arguments.command(arguments) or 0
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python must not flush to it on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except ReportedError:
        return 2
    except (EcgflowError, OSError) as error:
        report_error(error)
        return 2
    except (MemoryError, RuntimeError) as error:
        if not lacks_memory(error):
            raise
        report_error(
            "This needs more memory than there is. Lower data.batch_size, data.window, or the "
            "size of the pipeline's images or of the network."
        )
        return 2
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ecgflow",
        description="Train ECG classifiers, and score them on people that they have never seen.",
        epilog="Start with `ecgflow analyze FILE`, or `ecgflow fit --config demo.yaml`.",
    )
    parser.add_argument("--version", action="version", version=f"ecgflow {ecgflow.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(
        name: str, command: commands.Command, summary: str, keys: str | None = None
    ) -> argparse.ArgumentParser:
        """A command with `keys` takes config keys as flags, and its help ends with that text."""
        subparser = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=keys,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        subparser.set_defaults(command=command, takes_keys=bool(keys))
        return subparser

    def add_root(subparser: argparse.ArgumentParser) -> None:
        text = "the folder of databases (default: ECGFLOW_DATA, else the cache folder)"
        subparser.add_argument("--data.root", dest="root", metavar="FOLDER", help=text)

    def add_recording_flags(subparser: argparse.ArgumentParser) -> None:
        flag = subparser.add_argument
        flag(
            "--lead", metavar="NAME", help="use this lead alone (default: the model's own, or all)"
        )
        flag(
            "--annotations",
            metavar="EXT",
            help="a beat model's beats, such as atr (default: found)",
        )
        flag("--start", type=float, metavar="S", help="from this second")
        flag("--end", type=float, metavar="S", help="up to this second")
        recordings.add_reading_flags(subparser)

    def add_device(subparser: argparse.ArgumentParser, default: str) -> None:
        text = f"cpu, cuda, cuda:1, mps, or auto for the best there is (default: {default})"
        subparser.add_argument("--device", default=default, help=text)

    def add_parent(subparser: argparse.ArgumentParser) -> None:
        text = "fine-tune this run, or a pretrained model such as `beats`"
        subparser.add_argument("--from", dest="parent", metavar="RUN", help=text)

    analyzing.add_flags(
        add("analyze", analyzing.analyze, "say what is in recordings, with a report to review")
    )

    config = "a YAML file, or a name from `ecgflow list config`; later ones override earlier ones"
    fit = add("fit", commands.fit, "train, fit the heads, test, and write a run folder", _FIT_KEYS)
    source = fit.add_mutually_exclusive_group()
    source.add_argument("-c", "--config", action="append", help=config)
    source.add_argument("--help-keys", action="store_true", help="describe every config key")
    add_parent(fit)
    fit.add_argument("--out", metavar="RUN", help="a new or empty folder (default: under runs/)")
    fit.add_argument("--resume", action="store_true", help="finish a run that was stopped")
    fit.add_argument("--print_config", action="store_true", help="only show the resolved config")

    run_or_pretrained = "a run folder, or a pretrained model: beats, af, waves or qrs"
    test = add("test", commands.test, "score a run on its test split or on other data", _TEST_KEYS)
    test.add_argument("run", metavar="RUN", help=run_or_pretrained)
    test.add_argument("-c", "--config", help="a file whose `data` section names the other data")
    test.add_argument("--window", type=float, metavar="S", help="cut beats to this many seconds")
    test.add_argument("--out", metavar="FOLDER", help="write predictions.csv and metrics.json here")
    add_root(test)

    refit = add("refit", commands.refit, "fit other heads on a run's network", _REFIT_KEYS)
    refit.add_argument("run", metavar="RUN")
    refit.add_argument("-c", "--config", help="take the heads of this file (default: the run's)")
    refit.add_argument("--out", metavar="NEW_RUN", help="default: RUN-refit")
    add_root(refit)

    predict = add("predict", commands.predict, "apply a model to recordings, as CSV")
    predict.add_argument("run", metavar="RUN", help=run_or_pretrained)
    predict.add_argument("files", metavar="FILE", nargs="+", help="or a folder of recordings")
    predict.add_argument("--out", metavar="FILE.csv", help="default: standard output")
    predict.add_argument("--summary", metavar="FILE.csv", help="also write a row for each file")
    predict.add_argument("--wfdb", metavar="FOLDER", help="also write WFDB annotations here")
    predict.add_argument("--head", help="default: the config's first head, else the network")
    add_device(predict, "cpu")
    add_recording_flags(predict)

    scoring.add_flags(add("score", scoring.score, "score annotations against others, by EC57"))

    inspect = add("inspect", recordings.inspect, "show a recording's rate, leads, units and gaps")
    inspect.add_argument("file", metavar="FILE")
    inspect.add_argument("--json", action="store_true", help="print the facts as JSON")
    inspect.add_argument("--plot", metavar="FILE.png", help="draw traces and a scalogram")
    inspect.add_argument("--lead", metavar="A,B", help="default: every ECG lead")
    inspect.add_argument("--start", type=float, metavar="S", help="plot from this second")
    inspect.add_argument("--end", type=float, metavar="S", help="default: 10 s later")
    recordings.add_reading_flags(inspect)

    explain = add("explain", explaining.explain, "show what the network's decisions rest on")
    explain.add_argument("run", metavar="RUN", help="a run, or a cross-validation")
    explain.add_argument("file", metavar="FILE", nargs="?", help="default: the run's test windows")
    explain.add_argument("--explainer", metavar="NAME", help="see `ecgflow list explainer`")
    explain.add_argument(
        "--option", action="append", default=[], metavar="KEY=VALUE", help="such as samples=400"
    )
    explain.add_argument("--windows", type=int, metavar="N", help="how many of each class")
    explain.add_argument("--out", metavar="FOLDER", help="default: under RUN/explain")
    explain.add_argument("--class", metavar="NAME", help="default: what the network predicts")
    add_device(explain, "auto")
    add_recording_flags(explain)
    add_root(explain)

    report = add("report", explaining.report, "write report.html and its figures again")
    report.add_argument("run", metavar="RUN", help="a run, a cross-validation or a sweep")
    add_root(report)

    export = add("export", exporting.export, "write a run's model as one ONNX file")
    export.add_argument("run", metavar="RUN", help=run_or_pretrained)
    export.add_argument("--out", metavar="FILE.onnx", help="default: RUN/model.onnx")
    export.add_argument("--head", help="default: the config's first head, else the network")

    resumed = "a rerun keeps what has finished there (default: under runs/)"
    crossval = add("crossval", studies.crossval, "train a fresh model for each fold", _FIT_KEYS)
    crossval.add_argument("-c", "--config", action="append", default=[], help=config)
    add_parent(crossval)
    crossval.add_argument("--folds", type=int, metavar="K", help="default: 5")
    crossval.add_argument("--repeats", type=int, metavar="N", help="alone: repeated hold-out")
    crossval.add_argument("--out", metavar="DIR", help=resumed)

    sweep = add("sweep", studies.sweep, "train each cell of a grid, into one table", _FIT_KEYS)
    sweep.add_argument(
        "-c", "--config", action="append", required=True, help="see also `ecgflow list sweep`"
    )
    sweep.add_argument(
        "--grid", action="append", default=[], metavar="KEY=A,B", help="add or replace an axis"
    )
    sweep.add_argument("--folds", type=int, metavar="K", help="cross-validate each cell")
    sweep.add_argument("--repeats", type=int, metavar="N", help="as for crossval")
    sweep.add_argument("--out", metavar="DIR", help=resumed)

    compare = add("compare", studies.compare, "test whether one model beats another")
    compare.add_argument("a", metavar="A", help="a run, a cross-validation, or SWEEP[@AXIS=VALUE]")
    compare.add_argument("b", metavar="B", help="another of the same kind")
    compare.add_argument("--metric", choices=SHOWN, help="default: accuracy, mae or macro_f1")
    compare.add_argument("--head", help="default: each one's first head, else the network")
    compare.add_argument("--head-b", metavar="HEAD", help="another head for B")
    compare.add_argument("--json", action="store_true", help="print the figures as JSON")

    listing = add("list", commands.list_names, "show what can be named in a config or a command")
    kinds = [*KINDS, *commands.OTHER_LISTS, "timm"]
    listing.add_argument("kind", metavar="KIND", nargs="?", help=f"one of {', '.join(kinds)}")

    download = add("download", commands.download, "fetch recordings from PhysioNet")
    what = download.add_mutually_exclusive_group(required=True)
    what.add_argument("database", metavar="DATABASE", nargs="?", help="see `ecgflow list database`")
    what.add_argument("-c", "--config", action="append", help="fetch just what this config needs")
    download.add_argument("--minutes", type=float, help="only the start of each record's signal")
    add_root(download)
    return parser
