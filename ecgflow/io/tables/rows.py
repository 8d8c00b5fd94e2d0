"""A table's rows as numbers, a block of lines at a time."""

import math
import warnings

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, warn
from ecgflow.io.tables import cells
from ecgflow.io.tables.layout import Layout, is_comment

_DAY_S = 86_400
_LONGEST_FOOTER = 50


class RowParser:
    """Gives [row, column]: the signals, and last the time if there is one."""

    def __init__(self, layout: Layout, needed: list[bool], what: object) -> None:
        """A signal that is not `needed` may hold anything, and be left off a row's end."""
        self._layout, self._what = layout, what
        self._columns = [*layout.signals, *([] if layout.time is None else [layout.time])]
        self._needed = [*needed, True][: len(self._columns)]
        pairs = zip(self._columns, self._needed, strict=True)
        self._width = 1 + max((column for column, is_needed in pairs if is_needed), default=0)
        self._empty_rows = 0  # Missing samples if more follow, and nothing at the file's end.
        self._footer: list[EcgflowError] = []
        self._last_clock, self._days = -math.inf, 0

    def parse(self, lines: list[str], first_number: int) -> NDArray[np.float64]:
        is_plain = not self._footer and not self._empty_rows
        if is_plain and (values := self._all_at_once(lines)) is not None:
            return values
        rows = []
        for number, line in enumerate(lines, first_number):
            if line.strip() and not is_comment(line) and (row := self._row(line, number)):
                if self._footer:
                    raise self._footer[0]
                rows += [[math.nan] * len(row)] * self._empty_rows + [row]
                self._empty_rows = 0
        return np.array(rows).reshape(-1, len(self._columns))

    def finish(self) -> None:
        if self._footer:
            warn(f"The text after the last numbers is left out. {self._footer[0]}")

    def _all_at_once(self, lines: list[str]) -> NDArray[np.float64] | None:
        """Faster, for a block that holds plain numbers alone."""
        layout = self._layout
        if set(layout.kinds) != {"number"}:
            return None
        if layout.decimal == ",":
            if layout.delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        try:
            with warnings.catch_warnings(action="ignore"):
                values = np.loadtxt(lines, delimiter=layout.delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        return values[:, self._columns] if values.shape[1] == len(layout.kinds) else None

    def _row(self, line: str, number: int) -> list[float] | None:
        layout, row = self._layout, cells.split(line, self._layout.delimiter)
        if not any(row) and (len(row) > 1 or len(layout.kinds) > 1):
            self._empty_rows += layout.time is None and len(layout.kinds) > 1
            return None
        is_strict = layout.kinds[-1] != "text"  # A last column of notes may hold the delimiter.
        extra = row[max(len(layout.kinds), layout.heading.width) :]
        try:
            if len(row) < self._width or (is_strict and any(extra) and extra[0][:1] != "#"):
                raise ValueError(f"has {len(row)} column(s), and the others {len(layout.kinds)}")
            pairs = zip(self._columns, self._needed, strict=True)
            return [self._value(row, column) if needed else math.nan for column, needed in pairs]
        except ValueError as problem:
            error = EcgflowError(f"Line {number:,} of {self._what} {problem}: {line[:80]!r}.")
        if line.lstrip(" \t\"'[")[:1] in "+-.,;0123456789" or len(self._footer) > _LONGEST_FOOTER:
            raise [*self._footer, error][0]
        self._footer.append(error)
        return None

    def _value(self, row: list[str], column: int) -> float:
        cell = row[column]
        if self._layout.kinds[column] != "clock":
            try:
                return cells.number(cell, self._layout.decimal)
            except ValueError:
                mark = f" with the decimal mark {self._layout.decimal}" * cells.is_number(cell)
                raise ValueError(f"has {cell[:30]!r} in place of a number{mark}") from None
        if (seconds := cells.clock(cell)) is None:
            if cells.is_missing(cell):
                return math.nan
            raise ValueError(f"has {cell[:30]!r} in place of a time")
        self._days += _DAY_S / 2 < self._last_clock - seconds < _DAY_S  # Midnight.
        self._last_clock = seconds
        return seconds + self._days * _DAY_S
