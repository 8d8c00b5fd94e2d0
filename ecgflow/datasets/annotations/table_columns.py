"""Finding the header of a table of annotations, and what each of its columns holds."""

import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

from ecgflow.datasets.custom.sheets import Row, Sheet
from ecgflow.errors import EcgflowError, abridged, unknown_name, warn
from ecgflow.io.tables import cells

TimeUnit = Literal["samples", "ms", "s", "min", "h"]

_ROLES = ("sample", "time", "start", "end", "duration", "label", "record")
_UNITS: dict[TimeUnit, str] = {
    "samples": "sample samples samp frame frames",
    "ms": "ms msec millis millisecond milliseconds",
    "s": "s sec secs second seconds sek",
    "min": "min mins minute minutes",
    "h": "h hour hours",
}
PER_SECOND = {"ms": 1000, "s": 1, "min": 1 / 60, "h": 1 / 3600}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_TIMES = {"time", "times", "t", "timestamp", "zeit", "temps", "tiempo"}
_PLACES = {"peak", "peaks", "rpeak", "rpeaks", "position", "pos", "location", "loc", "index", "idx"}
_FILLERS = {"in", "of", "no", "nr", "num", "number", "elapsed", "r", "ecg", "hh", "mm", "ss"}
_ENDS = {
    role: set(words.split())
    for role, words in {
        "start": "start onset on begin from beginn von starttime t0 tstart tmin",
        "end": "end offset off stop to until finish ende bis endtime t1 tend tstop tmax",
        "duration": "duration dur length dauer",
    }.items()
}
# Where several fit, the earliest is meant.
_NAMES = {
    "label": "label labels class annotation annotations symbol beattype type description event "
    "wave code klasse diagnosis value predicted beat rhythm name text note",
    "record": "record recordid recordname recording recordingid file filename path subject "
    "subjectid patient patientid person participant",
}
_TOP_ROWS = 50
_RENAMING = "--data.dataset_options.annotation_columns"


class Column(NamedTuple):
    number: int
    header: str
    unit: TimeUnit | None = None
    may_count_samples: bool = False  # Without a unit, and if it holds only whole numbers.


class Layout(NamedTuple):
    columns: dict[str, Column]
    rows: list[Row]
    width: int
    delimiter: str | None


def find_layout(
    sheets: list[Sheet], renamed: Mapping[str, str], path: Path, wants_rhythm: bool
) -> Layout:
    """`renamed` gives the header of some of our columns. A table of bare times has no label."""
    for key in set(renamed) - set(_ROLES):
        raise unknown_name("annotation column", key, _ROLES)
    tops = [list(itertools.islice(sheet.rows, _TOP_ROWS)) for sheet in sheets]
    found = [
        (columns, number, place)
        for number, top in enumerate(tops)
        for place, row in enumerate(top)
        if {"sample", "time", "start"} & set(columns := _columns(row.cells, renamed))
    ]
    if not found:
        return _without_header(sheets, tops, path)
    columns, number, place = max(found, key=lambda each: len(each[0]))
    sheet, header = sheets[number], tops[number][place].cells
    if len({sheets[n].name for own, n, _ in found if "label" in own}) > 1:
        raise EcgflowError(f"{path.name} has annotations in several sheets. Keep one in a file.")
    for key in set(renamed) - set(columns):
        raise EcgflowError(f"In {path.name}: {unknown_name('column', renamed[key], header)}")
    used = {column.number for column in columns.values()}
    others = [n for n, cell in enumerate(header) if cell and n not in used]
    rhythms = [n for n in others if header_words(header[n]) == ["rhythm"]]
    if wants_rhythm and rhythms and "label" not in renamed:
        columns["label"] = Column(rhythms[0], header[rhythms[0]])
    elif "label" not in columns and others:
        if others[1:]:
            raise _needs_columns(path, header)
        columns["label"] = Column(others[0], header[others.pop()])
    rows = [row for row in (*tops[number][place + 1 :], *sheet.rows) if row.cells != header]
    rows = [row for row in rows if not _is_remark(row)]
    if rows and (units := _units_row(rows[0], columns)):
        columns, rows = columns | units, rows[1:]
    if "start" in columns and not {"end", "duration"} & set(columns) and rows:
        for cell, name in ((rows[0].cells[n], header[n]) for n in others if n < len(rows[0].cells)):
            if cells.is_number(cell) or cells.clock(cell) is not None:
                raise EcgflowError(
                    f"{path.name} has a start and no end, but also {name!r}. Say which it is with "
                    f"{_RENAMING} '{{end: NAME}}', or for points '{{time: NAME}}'."
                )
    return Layout(columns, rows, len(header), sheet.delimiter)


def _is_remark(row: Row) -> bool:
    return row.cells[0].startswith("#") and not cells.SPREADSHEET_ERROR.match(row.cells[0])


def header_words(cell: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).casefold())


def _columns(header: list[str], renamed: Mapping[str, str]) -> dict[str, Column]:
    names = ["".join(header_words(cell)) for cell in header]
    columns: dict[str, Column] = {}
    given = {"".join(header_words(name)): role for role, name in renamed.items()}
    timed = [(*time_role(cell), number) for number, cell in enumerate(header)]
    # A column with a unit goes first, and a bare index last: that may only number the rows.
    for role, unit, may_count, n in sorted(timed, key=lambda each: (not each[1], each[2])):
        if role := given.get(names[n]) or (None if role in renamed else role):
            unit = "samples" if role == "sample" else unit
            columns.setdefault(role, Column(n, header[n], unit, may_count))
    if "start" in columns and {"end", "duration"} & set(columns):
        # A wave's peak adds nothing to its limits. But `predict` writes a window around a `sample`.
        is_beat = "sample" in columns and ("sample" in renamed or "sample" in names)
        for role in ("start", "end", "duration") if is_beat else ("sample", "time"):
            columns.pop(role, None)
    taken = {column.number for column in columns.values()}
    for role in _NAMES.keys() - renamed.keys():
        fits = (names.index(name) for name in _NAMES[role].split() if name in names)
        if (first := next((n for n in fits if n not in taken), None)) is not None:
            columns[role] = Column(first, header[first])
    return columns


def time_role(cell: str) -> tuple[str | None, TimeUnit | None, bool]:
    words = set(header_words(cell)) - _FILLERS
    units = {_UNIT_OF[word] for word in words if word in _UNIT_OF}
    unit = next((each for each in _UNITS if each in units), None)
    rest = words - set(_UNIT_OF) - _TIMES - _PLACES
    for role, names in _ENDS.items():
        if rest & names and rest - names <= {"wave", "episode", "event"}:
            return role, unit, bool(words & _PLACES)
    if words == rest or not rest <= {"beat", "qrs", "event", "annotation"}:
        return None, unit, False
    return "sample" if unit == "samples" else "time", unit, not words & _TIMES


def _units_row(row: Row, columns: Mapping[str, Column]) -> dict[str, Column]:
    if any(re.search(r"\d", cell) for cell in row.cells):
        return {}
    return {
        role: column._replace(unit=unit)
        for role, column in columns.items()
        if role not in _NAMES and column.number < len(row.cells)
        if (unit := _UNIT_OF.get("".join(header_words(row.cells[column.number]))))
    }


def _without_header(sheets: list[Sheet], tops: list[list[Row]], path: Path) -> Layout:
    forms = {(True, False): ["time", "label"], (True, True, False): ["start", "end", "label"]}
    # With decimal commas, a comma splits every row alike too.
    for sheet, top in reversed(list(zip(sheets, tops, strict=True))):
        top = [row for row in top if not _is_remark(row)]
        if top and (roles := forms.get(tuple(map(cells.is_number, top[0].cells)))):
            warn(f"A table of annotations has no header, and is taken for {', '.join(roles)}.")
            columns = {role: Column(n, role, None, True) for n, role in enumerate(roles)}
            return Layout(columns, [*top, *sheet.rows], len(roles), sheet.delimiter)
    raise _needs_columns(path, max((t[0].cells for t in tops if t), key=len, default=["nothing"]))


def _needs_columns(path: Path, header: list[str]) -> EcgflowError:
    return EcgflowError(
        f"{path.name} needs a column label, and either sample, time, or start and end. It has "
        f"{abridged((repr(cell[:30]) for cell in header), 12)}. Other names can be given: "
        f"{_RENAMING} '{{time: NAME, label: NAME}}'."
    )
