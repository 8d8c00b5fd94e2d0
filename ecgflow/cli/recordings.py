"""The flags that say how to read a recording, and the command that shows what is in one."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ecgflow.cli.summary import summarise_recording
from ecgflow.errors import EcgflowError, warn

if TYPE_CHECKING:
    from ecgflow.io.source import ReadOptions

READING_FLAGS = ("fs", "units", "lead_names", "variable", "decimal")


def add_reading_flags(parser: ArgumentParser) -> None:
    flag = parser.add_argument_group("where a file does not say").add_argument
    flag("--fs", type=float, metavar="HZ", help="the sampling rate")
    flag("--units", metavar="UNIT", help="V, mV, uV, or a gain such as 200/mV (default: mV)")
    flag("--lead-names", metavar="A,B", help="which lead each channel is")
    flag("--variable", metavar="NAME", help="the signal, among the arrays of a .mat or .npz")
    flag("--decimal", metavar="MARK", help="a table's decimal mark: . or ,")


def read_options(arguments: Namespace) -> "ReadOptions":
    from ecgflow.io.source import ReadOptions

    return ReadOptions(**{key: getattr(arguments, key) for key in READING_FLAGS})


def given_beats(arguments: Namespace, path: Path, fs: float) -> Any:
    from ecgflow.io.annotations import read_beats

    return read_beats(path, arguments.annotations).samples_at(fs) if arguments.annotations else None


def inspect(arguments: Namespace) -> None:
    from ecgflow.io.inspection import describe
    from ecgflow.io.reading import Readers

    if not arguments.plot and (arguments.start is not None or arguments.end is not None):
        raise EcgflowError("--start and --end choose what --plot shows.")
    leads = arguments.lead.split(",") if arguments.lead else None
    stream = Readers().open_all(Path(arguments.file).expanduser(), read_options(arguments), leads)
    stream = stream.choosing(leads) if leads else stream
    stream.check_units(warn)
    if arguments.plot:
        from ecgflow.report.recording_figure import save_recording_figure

        target = Path(arguments.plot).expanduser()
        save_recording_figure(stream, arguments.start or 0.0, arguments.end, target)
    found = describe(stream)
    text = json.dumps(found, indent=2, ensure_ascii=False) if arguments.json else None
    print(text or summarise_recording(found), file=arguments.stdout)
    if arguments.plot and not arguments.json:
        print(f"\nPlot: {target}", file=arguments.stdout)
