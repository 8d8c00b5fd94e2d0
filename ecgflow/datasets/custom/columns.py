"""Finding a manifest's header, and which column is which."""

import difflib
import itertools
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from ecgflow.datasets.annotations.table_columns import time_role
from ecgflow.datasets.custom.sheets import Row, Sheet
from ecgflow.errors import EcgflowError, abridged, unknown_name, warn

_ALIASES = {
    "path": "file filename filepath record recording",
    "label": "labels class classes diagnosis diagnoses dx",
    "subject": "subjectid patient patientid person personid participant participantid",
    "split": "set subset partition",
    "fs": "fshz samplingrate samplerate samplingratehz samplingfrequency",
    "start_s": "start startsec startseconds",
    "end_s": "end endsec endseconds",
    "units": "unit",
    "annotations": "annotation annotationfile annotationsfile annotationpath annfile labelfile",
}
_TOP_ROWS = 50
_UNITS_ROW = re.compile(r"[(\[]?(hz|s|sec|seconds|-|)[)\]]?", re.IGNORECASE)


class Table(NamedTuple):
    columns: dict[str, int]
    header: list[str]
    rows: list[Row]
    delimiter: str | None


def find_table(
    sheets: list[Sheet],
    renamed: Mapping[str, str | None],
    path: Path,
    is_file: Callable[[str], bool],
) -> Table:
    """`renamed` gives the header of some of our columns, or None to do without one."""
    for key in set(renamed) - set(_ALIASES):
        raise unknown_name("manifest column", key, _ALIASES)
    tops = [list(itertools.islice(sheet.rows, _TOP_ROWS)) for sheet in sheets]
    # The row that names the most of our columns, so that "File: my list" above it does not count.
    candidates = [
        (sum(map(bool, found.values())), number, place)
        for number, top in enumerate(tops)
        for place, row in enumerate(top)
        if (found := _matches(row.cells, renamed))["path"]
    ]
    if not candidates:
        return _without_header(sheets, tops, path, is_file)
    named = {sheets[number].name for count, number, _ in candidates if count > 1}
    if len(named) > 1:
        listing = ", ".join(sorted(map(str, named)))
        raise EcgflowError(
            f"{path} has a manifest in the sheets {listing}. Choose one with --sheet."
        )
    _, number, place = max(candidates, key=lambda each: each[0])
    header, rows = tops[number][place], [*tops[number][place + 1 :], *sheets[number].rows]
    if rows and all(map(_UNITS_ROW.fullmatch, rows[0].cells)):
        rows = rows[1:]
    rows = [row for row in rows if row.cells != header.cells]  # Where lists were joined.
    return Table(
        _columns(header.cells, renamed, path), header.cells, rows, sheets[number].delimiter
    )


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def _matches(header: list[str], renamed: Mapping[str, str | None]) -> dict[str, list[int]]:
    names = [plain_name(cell) for cell in header]
    taken = {plain_name(name) for name in renamed.values() if name}
    found = {}
    for key, aliases in _ALIASES.items():
        choices = [{plain_name(key)} - taken, set(aliases.split()) - taken]
        if key in renamed:
            choices = [{plain_name(name)} if (name := renamed[key]) else set()]
        hits = ([n for n, name in enumerate(names) if name in choice] for choice in choices)
        found[key] = next(filter(None, hits), [])
    return found


def _columns(header: list[str], renamed: Mapping[str, str | None], path: Path) -> dict[str, int]:
    found = _matches(header, renamed)
    used = {column for columns in found.values() for column in columns}
    others = {plain_name(cell): cell for n, cell in enumerate(header) if n not in used}
    for key, columns in found.items():
        if key == "annotations" and found["label"] and not renamed.get(key):
            continue  # Beside labels, such a column may well hold remarks.
        example = f"--columns '{{{key}: NAME}}'"
        if len(columns) > 1:
            options = " or ".join(repr(header[column]) for column in columns)
            raise EcgflowError(f"In {path}, the {key} could be {options}. Choose with {example}.")
        if not columns and renamed.get(key):
            raise EcgflowError(f"In {path}: {unknown_name('column', renamed[key], header)}")
        # Doing without a misspelt column could leak people, or train on the wrong stretch.
        close = difflib.get_close_matches(plain_name(key), others, 1, 0.8)
        is_time = close and key.endswith("_s") and time_role(others[close[0]])[0]
        if close and not columns and key not in renamed and not is_time:
            raise EcgflowError(
                f"{path} has no column {key}, but has {others[close[0]]!r}. Rename it, or give "
                f"{example}, or null for NAME to do without."
            )
    return {key: columns[0] for key, columns in found.items() if columns}


def _without_header(
    sheets: list[Sheet], tops: list[list[Row]], path: Path, is_file: Callable[[str], bool]
) -> Table:
    for sheet, top in zip(sheets, tops, strict=True):
        lists_files = [len(row.cells) in (2, 3) and is_file(row.cells[0]) for row in top]
        # Under a header that is not understood, the order of the columns would be a guess.
        first = next((n for n, row in enumerate(top) if len(list(filter(None, row.cells))) > 1), 0)
        if top and lists_files[first]:
            header = [*_ALIASES][: len(top[first].cells)]
            warn(f"{path} has no header. Its columns are taken for {', '.join(header)}.")
            columns = {key: number for number, key in enumerate(header)}
            return Table(columns, header, [*top[first:], *sheet.rows], sheet.delimiter)
    widest = max((row.cells for top in tops for row in top[:5]), key=len, default=["nothing"])
    raise EcgflowError(
        f"{path} needs a header with the columns path, label and subject, but has "
        f"{abridged((repr(cell[:30]) for cell in widest), 12)}. Other names can be given: "
        "--columns '{path: NAME, label: NAME, subject: NAME}'."
    )
