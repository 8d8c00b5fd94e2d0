"""The `ecgflow` command. Heavy imports wait until a command needs them."""

import argparse
import contextlib
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import ecgflow
from ecgflow.cli import commands
from ecgflow.cli.process import keep_freed_memory, plain_messages, report_error
from ecgflow.errors import EcgflowError
from ecgflow.registry import KINDS

_FIT_EXAMPLES = """\
Any config key is also a flag, and overrides the file:
  --trainer.max_epochs 5   --model.backbone NAME   --data.root FOLDER   --seed_everything 1
  --data.pipeline.cwt.wavelet bump   --heads.svm.C 10
"""


def run() -> NoReturn:
    keep_freed_memory()
    sys.exit(main())


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments, flags = parser.parse_known_args(argv)
    if flags and arguments.command is not commands.fit:
        parser.error(f"unrecognized arguments: {' '.join(flags)}")
    arguments.flags, arguments.stdout = flags, sys.stdout
    try:
        # Only results reach standard output. Lightning's progress bars would go there too.
        with plain_messages(), contextlib.redirect_stdout(sys.stderr):
            return arguments.command(arguments) or 0
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python must not flush to it on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (EcgflowError, OSError) as error:
        report_error(error)
        return 2
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ecgflow",
        description="Train ECG classifiers, and score them on people that they have never seen.",
        epilog="Start with: ecgflow fit --config demo.yaml",
    )
    parser.add_argument("--version", action="version", version=f"ecgflow {ecgflow.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add(name: str, command: commands.Command, summary: str) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        subparser.set_defaults(command=command)
        return subparser

    def add_root(subparser: argparse.ArgumentParser) -> None:
        text = "the folder of databases (default: ECGFLOW_DATA, else the cache folder)"
        subparser.add_argument("--data.root", dest="root", metavar="FOLDER", help=text)

    fit = add("fit", commands.fit, "train, fit the heads, test, and write a run folder")
    fit.epilog = _FIT_EXAMPLES
    source = fit.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "-c",
        "--config",
        action="append",
        help="a YAML file, or a name from `ecgflow list config`; later ones override earlier ones",
    )
    source.add_argument("--help-keys", action="store_true", help="describe every config key")
    fit.add_argument("--out", metavar="RUN", help="a new or empty folder (default: under runs/)")
    fit.add_argument("--print_config", action="store_true", help="only show the resolved config")

    test = add("test", commands.test, "score a run again on its test split")
    test.add_argument("run", metavar="RUN")
    test.add_argument("--out", metavar="FOLDER", help="write predictions.csv and metrics.json here")
    add_root(test)

    predict = add("predict", commands.predict, "classify each window of recordings, as CSV")
    predict.add_argument("run", metavar="RUN")
    predict.add_argument("files", metavar="FILE", nargs="+")
    predict.add_argument("--out", metavar="FILE.csv", help="default: standard output")
    predict.add_argument("--head", help="default: the config's first head, else softmax")
    predict.add_argument("--lead", metavar="NAME", help="default: the model's, else the first")
    predict.add_argument("--fs", type=float, metavar="HZ", help="rate of files that state none")
    predict.add_argument("--start", type=float, default=0.0, metavar="S", help="from this second")
    predict.add_argument("--end", type=float, metavar="S", help="up to this second")

    listing = add("list", commands.list_names, "show what can be named in a config or a command")
    kinds = [*KINDS, *commands.OTHER_LISTS]
    listing.add_argument("kind", metavar="KIND", nargs="?", help=f"one of {', '.join(kinds)}")

    download = add("download", commands.download, "fetch recordings from PhysioNet")
    what = download.add_mutually_exclusive_group(required=True)
    what.add_argument("database", metavar="DATABASE", nargs="?", help="see `ecgflow list database`")
    what.add_argument("-c", "--config", action="append", help="fetch just what this config needs")
    download.add_argument("--minutes", type=float, help="only the start of each record's signal")
    add_root(download)
    return parser
