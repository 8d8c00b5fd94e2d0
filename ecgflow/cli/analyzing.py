"""The command that says what is in recordings."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING

from ecgflow.analysis.definitions import Definitions
from ecgflow.cli.layout import paragraphs, table
from ecgflow.cli.process import report_error
from ecgflow.cli.recordings import READING_FLAGS, add_reading_flags

if TYPE_CHECKING:
    import pandas as pd

_ROLES = {"beats": "classifies beats", "af": "finds fibrillation", "waves": "finds P, QRS and T"}
_MOST_ROWS = 40


def add_flags(parser: ArgumentParser) -> None:
    flag = parser.add_argument
    flag("files", metavar="FILE", nargs="+", help="or a folder of recordings")
    flag("--out", metavar="FOLDER", default="analysis", help="default: analysis")
    text = "apply a file that a report has saved, or a folder of them; may be repeated"
    flag("--corrections", metavar="FILE", action="append", help=text)
    flag("--jobs", type=int, metavar="N", help="recordings at once; -1 is one for each core")
    flag("--lead", metavar="NAME", help="use this lead alone (default: all)")
    flag = parser.add_argument_group(
        "your own runs, in place of the pretrained models"
    ).add_argument
    for role, job in _ROLES.items():
        flag(f"--{role}-model", metavar="RUN", default=role, help=f"one that {job}")
    flag = parser.add_argument_group("definitions").add_argument
    for each in fields(Definitions):
        text = f"{each.metadata['meaning']} (default: {each.default:g})"
        flag(f"--{each.name.replace('_', '-')}", type=float, metavar="X", help=text)
    add_reading_flags(parser)


def analyze(arguments: Namespace) -> int:
    from ecgflow.analysis.folder import AnalysisFolder
    from ecgflow.report.recording.phrases import as_text
    from ecgflow.workflows.analyze_many import analyze_many

    given = {key: value for key, value in vars(arguments).items() if value is not None}
    rows = analyze_many(
        arguments.files,
        arguments.out,
        definitions={f.name: given[f.name] for f in fields(Definitions) if f.name in given},
        read_options={key: given[key] for key in READING_FLAGS if key in given},
        **{key: given[key] for key in ("corrections", "jobs", "lead") if key in given},
        **{f"{role}_model": given[f"{role}_model"] for role in _ROLES},
    )
    out, failed = Path(arguments.out).expanduser(), rows[rows["status"] == "failed"]
    for cause in failed["error"]:
        report_error(cause)
    if len(rows) > 1:
        print(_overview(rows, out), file=arguments.stdout)
    elif failed.empty:
        folder = AnalysisFolder((out / rows["report"][0]).parent)
        print(
            f"{as_text(folder.read_summary() or {})}\n\nReport: {folder.report}",
            file=arguments.stdout,
        )
    return 2 if len(failed) else 0


def _overview(rows: "pd.DataFrame", out: Path) -> str:
    import pandas as pd

    shown = {"beats": "beats", "mean_hr_bpm": "bpm", "n_S": "S", "n_V": "V", "af_burden": "AF"}
    lines = [["record", "status", *shown.values()]]
    for row in rows.head(_MOST_ROWS).to_dict("records"):
        forms = {key: ".0%" if key == "af_burden" else ",.0f" for key in shown}
        cells = ("" if pd.isna(row[key]) else format(row[key], forms[key]) for key in shown)
        lines.append([row["record"], row["status"], *cells])
    rest = [f"and {len(rows) - _MOST_ROWS:,} more"] * (len(rows) > _MOST_ROWS)
    counts = ", ".join(f"{n:,} {status}" for status, n in rows["status"].value_counts().items())
    ends = [f"{len(rows):,} recordings: {counts}", f"Table: {out / 'recordings.csv'}"]
    return paragraphs(
        [*table(lines, 2), *rest], [*ends, f"Reports: {out / 'RECORD' / 'report.html'}"]
    )
