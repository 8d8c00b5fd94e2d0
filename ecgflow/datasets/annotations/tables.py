"""The marks in a CSV file or a workbook."""

import re
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath

import numpy as np
from numpy.typing import NDArray

from ecgflow.datasets.annotations.marks import Marks, UnitIs, mark_table, until_the_next
from ecgflow.datasets.annotations.signal_files import sort_into
from ecgflow.datasets.annotations.table_columns import Layout, TimeUnit, find_layout
from ecgflow.datasets.custom.sheets import Row, read_sheets
from ecgflow.errors import EcgflowError, abridged
from ecgflow.io.tables import cells

ENDINGS = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".xls")
_UNIT_NAMES = {"ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours"}
_PER_SECOND = {"ms": 1000, "s": 1, "min": 1 / 60, "h": 1 / 3600}
_ROUNDING_S = 0.12  # Of times with one decimal.


class Tables:
    """One table may hold the marks of many recordings, and is then read once."""

    def __init__(
        self,
        columns: Mapping[str, str] | None,
        unit: TimeUnit | None,
        decimal: str | None,
        encoding: str | None,
    ) -> None:
        self._renamed, self._unit = columns or {}, unit
        self._decimal, self._encoding = decimal, encoding
        self._shared: dict[Path, tuple[Layout, dict[str, list[Row]]]] = {}

    def marks(self, file: Path, recording: Path, fs: float, duration: float) -> Marks:
        layout = self._layout(file, recording)
        marks = Marks(file.name, "line" if layout.delimiter else "row")
        table = _Cells(layout, marks, self._decimal, self._unit, fs)
        labels, is_wide = table.text("label"), [any(r.cells[layout.width :]) for r in layout.rows]
        table.refuse(is_wide, f"It has more cells than the header. Quote a {layout.delimiter!r}.")
        table.refuse([not label for label in labels], "The label is empty.")
        errors = [bool(cells.SPREADSHEET_ERROR.fullmatch(label)) for label in labels]
        table.refuse(errors, "The label is a spreadsheet's error.")
        table.refuse(["\n" in label for label in labels], "Look for an open quote.")
        start, end = table.times()
        kept = np.flatnonzero(table.is_good)
        found = mark_table(start[kept], end[kept], (labels[n] for n in kept), table.rows[kept])
        sort_into(marks, found, duration)
        if layout.columns["label"].header.casefold() == "rhythm" and marks.stretches.empty:
            marks.points, marks.stretches = mark_table(), until_the_next(marks.points, duration)
        return marks

    def _layout(self, file: Path, recording: Path) -> Layout:
        if file not in self._shared:
            layout = find_layout(read_sheets(file, None, self._encoding), self._renamed, file)
            rows_of: dict[str, list[Row]] = {}
            if column := layout.columns.get("record"):
                for row in layout.rows:
                    name = PureWindowsPath(_cell(row, column.number)).as_posix()
                    rows_of.setdefault(name, []).append(row)
            if len(rows_of) < 2:
                return layout
            self._shared[file] = layout, rows_of
        layout, rows_of = self._shared[file]
        forms = (recording.as_posix(), recording.with_suffix("").as_posix())
        own = [name for name in rows_of if any(f"/{f}".endswith(f"/{name}") for f in forms)]
        if not own:
            raise EcgflowError(f"{file.name} has no row for it, only for {abridged(rows_of)}.")
        return layout._replace(rows=[row for name in own for row in rows_of[name]])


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
        if first == "sample" and "start" in has:
            last = None  # As `predict` writes them, they are the window around the beat.
        unit, unit_is = self._unit_of(first)
        start = self._seconds(first, unit)
        self.refuse(np.isnan(start), f"The {first} must be a number from 0 up, not {{}}.", first)
        self._marks.per_second = self._fs if unit == "samples" else _PER_SECOND[unit]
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
        per_second, seconds = self._fs if unit == "samples" else _PER_SECOND[unit], []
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
