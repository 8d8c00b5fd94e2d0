"""The marks in a CSV file or a workbook."""

import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ecgflow.datasets.annotations.marks import Marks, UnitIs, mark_table, until_the_next
from ecgflow.datasets.annotations.signal_files import sort_into
from ecgflow.datasets.annotations.table_columns import PER_SECOND, Layout, TimeUnit, find_layout
from ecgflow.datasets.custom.entries import Entry
from ecgflow.datasets.custom.sheets import Row, read_sheets
from ecgflow.errors import EcgflowError, abridged, warn
from ecgflow.io.tables import cells

ENDINGS = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".xls")
_UNIT_NAMES = {"ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours"}
_ANY_MARK = "mark"  # The label in a table of bare times.
_ROUNDING_S = 0.12  # Of times with one decimal.


class Tables:
    """One table may hold the marks of many recordings, and is then read once."""

    def __init__(
        self,
        columns: Mapping[str, str] | None,
        unit: TimeUnit | None,
        decimal: str | None,
        encoding: str | None,
        wants_rhythm: bool,
    ) -> None:
        self._renamed, self._unit, self._wants_rhythm = columns or {}, unit, wants_rhythm
        self._decimal, self._encoding = decimal, encoding
        self._shared: dict[Path, tuple[Layout, dict[str, list[Row]]]] = {}
        self._unclaimed: dict[Path, set[str]] = {}
        self._takers: dict[Path, set[object]] = defaultdict(set)  # Of all of a table's rows.

    def marks(self, file: Path, entry: Entry) -> Marks:
        layout = self._layout(file, entry)
        marks = Marks(file.name, "line" if layout.delimiter else "row")
        table, column = (
            _Cells(layout, marks, self._decimal, self._unit, entry.fs),
            layout.columns.get("label"),
        )
        labels = table.text("label") if column else [_ANY_MARK] * len(layout.rows)
        is_wide = [any(row.cells[layout.width :]) for row in layout.rows]
        table.refuse(is_wide, f"It has more cells than the header. Quote a {layout.delimiter!r}.")
        table.refuse([not label for label in labels], "The label is empty.")
        errors = [bool(cells.SPREADSHEET_ERROR.fullmatch(label)) for label in labels]
        table.refuse(errors, "The label is a spreadsheet's error.")
        table.refuse(["\n" in label for label in labels], "Look for an open quote.")
        start, end = table.times()
        kept = np.flatnonzero(table.is_good)
        found = mark_table(start[kept], end[kept], (labels[n] for n in kept), table.rows[kept])
        sort_into(marks, found, entry.duration)
        if column and column.header.casefold() == "rhythm" and marks.stretches.empty:
            changes, marks.points = marks.points, mark_table()
            marks.stretches = until_the_next(changes, entry.duration)
        return marks

    def warn_of_doubts(self) -> None:
        """Once every recording has had its marks."""
        for file, names in self._unclaimed.items():
            if count := sum(len(self._shared[file][1][name]) for name in names):
                listing = abridged(sorted(names), 20)
                warn(f"{count:,} row(s) of {file.name} are for no listed recording: {listing}.")
        for file, subjects in self._takers.items():
            if len(subjects) > 1:
                warn(
                    f"{len(subjects)} subjects all get every row of {file.name}. If it holds the "
                    "marks of several recordings, give it a column record."
                )

    def _layout(self, file: Path, entry: Entry) -> Layout:
        if file not in self._shared:
            sheets = read_sheets(file, None, self._encoding)
            layout = find_layout(sheets, self._renamed, file, self._wants_rhythm)
            rows_of: dict[str, list[Row]] = defaultdict(list)
            for row in layout.rows if "record" in layout.columns else ():
                rows_of[_cell(row, layout.columns["record"].number).replace("\\", "/")].append(row)
            if len(rows_of) < 2:
                self._takers[file].add(entry.subject or entry.path)
                return layout
            self._shared[file], self._unclaimed[file] = (layout, rows_of), set(rows_of)
        layout, rows_of = self._shared[file]
        if blank := rows_of.get(""):
            rows = abridged((str(row.number) for row in blank), 20)
            raise EcgflowError(f"{file.name}, row(s) {rows}: The record is empty.")
        assert entry.path
        paths = (entry.path, entry.path.with_suffix(""))
        names = {"/".join(path.parts[n:]) for path in paths for n in range(len(path.parts))}
        own = rows_of.keys() & {*names, *map(Path.as_posix, paths), entry.subject}
        self._unclaimed[file] -= own
        return layout._replace(rows=sorted(row for name in own for row in rows_of[name]))


def _cell(row: Row, number: int) -> str:
    return row.cells[number] if number < len(row.cells) else ""


class _Cells:
    """One recording's rows. What is wrong with them goes to `marks`."""

    def __init__(
        self, layout: Layout, marks: Marks, decimal: str | None, unit: TimeUnit | None, fs: float
    ) -> None:
        self._layout, self._marks, self._unit, self._fs = layout, marks, unit, fs
        self.rows = np.array([row.number for row in layout.rows], np.int64)
        self.is_good = np.ones(len(self.rows), bool)
        times = [self.text(role) for role in layout.columns if role not in ("label", "record")]
        usual = "," if layout.delimiter == ";" else "."
        self._decimal = decimal or cells.decimal_mark(times, usual, marks.source)

    def text(self, role: str) -> list[str]:
        return [_cell(row, self._layout.columns[role].number) for row in self._layout.rows]

    def refuse(self, wrong: list[bool] | NDArray[np.bool_], why: str, role: str = "") -> None:
        """With a `role`, its cell takes the place of {} in `why`. A row is listed once."""
        bad = np.flatnonzero(np.array(wrong, bool) & self.is_good)
        given = self.text(role) if role and len(bad) else []
        texts = (why.replace("{}", repr(given[n][:40])) if role else why for n in bad)
        self._marks.complain(self.rows[bad].tolist(), texts)
        self.is_good[bad] = False

    def times(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Each row's start and end in seconds."""
        has = self._layout.columns.keys()
        first = next(role for role in ("sample", "start", "time") if role in has)
        last = next((role for role in ("end", "duration") if role in has), None)
        unit, unit_is = self._unit_of(first)
        start = self._seconds(first, unit)
        self.refuse(np.isnan(start), f"The {first} must be a number from 0 up, not {{}}.", first)
        self._marks.per_second = self._fs if unit == "samples" else PER_SECOND[unit]
        self._marks.unit, self._marks.unit_is = _UNIT_NAMES.get(unit, unit), unit_is
        if first == "sample" and "time" in has:
            self._require_same_times(start)
        if not last:
            return start, start
        end = self._seconds(last, self._unit or self._layout.columns[last].unit or unit)
        is_empty = np.array([cells.is_missing(cell) for cell in self.text(last)], bool)
        self.refuse(np.isnan(end) & ~is_empty, f"The {last} must be a number, not {{}}.", last)
        if last == "duration":
            return start, start + np.nan_to_num(end)
        self.refuse(is_empty & (~is_empty).any(), "The end is empty.")
        self.refuse(end < start, "It ends before it starts.")
        return start, np.where(is_empty, start, end)

    def _require_same_times(self, start: NDArray[np.float64]) -> None:
        """A time of day may have any offset. A rate that differs shows as a drift."""
        other = self._seconds("time", self._layout.columns["time"].unit or "s")
        if np.isfinite(other - start).any():
            drift = np.abs(other - start - (other - start)[np.isfinite(other - start)][0])
            allowed = _ROUNDING_S if np.nan_to_num(other % 1).any() else 1 + _ROUNDING_S
            why = f"The time {{}} is not that of the sample, at the recording's {self._fs:g} Hz."
            self.refuse(drift > allowed, why, "time")

    def _unit_of(self, role: str) -> tuple[TimeUnit, UnitIs]:
        column = self._layout.columns[role]
        if self._unit:
            return self._unit, "fixed"
        if column.unit:
            return column.unit, "stated"
        counts = column.may_count_samples and all(cell.isdigit() for cell in self.text(role))
        return "samples" if counts else "s", "assumed"

    def _seconds(self, role: str, unit: TimeUnit) -> NDArray[np.float64]:
        """NaN for a cell that holds no time."""
        per_second, seconds = self._fs if unit == "samples" else PER_SECOND[unit], []
        for cell in self.text(role):
            try:
                if ":" in cell:  # A date would need the recording's own.
                    value = None if re.search(r"\d[-/ T]\d|[AP]M", cell) else cells.clock(cell)
                else:
                    bare = cell.removesuffix(unit).rstrip()
                    value = cells.number(bare, self._decimal) / per_second
            except ValueError:
                value = None
            seconds.append(value if value is not None and 0 <= value < np.inf else np.nan)
        return np.array(seconds, float)
