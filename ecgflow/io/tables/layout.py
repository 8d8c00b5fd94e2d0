"""How a table is laid out, found from its first lines."""

import re
from collections import Counter
from dataclasses import dataclass
from statistics import mode

from ecgflow.errors import EcgflowError
from ecgflow.io.limits import MOST_CHANNELS, MOST_UNNAMED_CHANNELS
from ecgflow.io.tables import cells
from ecgflow.io.tables.heading import Heading, Shape, heads_a_lead, read_heading
from ecgflow.io.tables.roles import Kind, column_roles, refuse_long_form, rises, time_unit
from ecgflow.io.timing import SECONDS_PER

_LONGEST_BLANK_RUN = 3


@dataclass(frozen=True)
class Layout:
    delimiter: str | None  # None is white space.
    decimal: str
    start: int  # The lines before the first row.
    kinds: list[Kind]
    heading: Heading
    signals: list[int]  # Columns.
    time: int | None

    @property
    def seconds_per(self) -> float | None:
        if self.time is None or self.kinds[self.time] == "clock":
            return 1.0
        return time_unit(self.heading, self.time)


@dataclass(frozen=True)
class _Body:
    start: int
    kinds: list[Kind]
    columns: list[list[str]]


def find_layout(lines: list[str], decimal: str | None, what: object) -> Layout:
    delimiter = _delimiter(lines)
    body = _body(lines, delimiter, what)
    heading = _heading(lines, body, delimiter, what)
    if delimiter == "," and _has_decimal_commas(lines, body, heading, decimal, what):
        delimiter, decimal = None, ","
        body = _body(lines, delimiter, what)
        heading = _heading(lines, body, delimiter, what)
    numeric = [body.columns[n] for n, kind in enumerate(body.kinds) if kind == "number"]
    decimal = decimal or cells.decimal_mark(numeric, None if delimiter == ";" else ".", what)
    refuse_long_form(body.columns, heading, what)
    time, signals = column_roles(body.kinds, body.columns, heading, decimal)
    if not signals:
        raise EcgflowError(f"{what} has no column of numbers that could be a signal.")
    if len(signals) > (MOST_CHANNELS if heading.has_header else MOST_UNNAMED_CHANNELS):
        raise EcgflowError(
            f"{what} has {len(signals):,} columns. A table must have a row for each sample and a "
            "column for each lead: transpose it, and save each recording in a file of its own."
        )
    start = body.start if time is not None else _with_missing_rows(lines, body, delimiter)
    return Layout(delimiter, decimal, start, body.kinds, heading, signals, time)


def _with_missing_rows(lines: list[str], body: _Body, delimiter: str | None) -> int:
    """The start, with the missing samples before the first number. A few empty rows are spacing."""
    start, marked = body.start, False
    while start and lines[start - 1].strip():
        row = cells.split(lines[start - 1], delimiter)
        if len(row) != len(body.kinds) or not all(cell in cells.BLANKS for cell in row):
            break
        start, marked = start - 1, marked or any(row) or len(row) == 1
    is_filler = body.start - start <= (1 if marked else _LONGEST_BLANK_RUN)  # One may be units.
    return body.start if is_filler else start


def _heading(lines: list[str], body: _Body, delimiter: str | None, what: object) -> Heading:
    filled = max((n + 1 for n, kind in enumerate(body.kinds) if kind != "blank"), default=0)
    numbered = body.columns[0][:3] == ["1", "2", "3"]
    shape = Shape(delimiter, len(body.kinds), filled, numbered)
    return read_heading(lines[: body.start], shape, what)


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not cells.SPREADSHEET_ERROR.match(line.lstrip())


def _delimiter(lines: list[str]) -> str | None:
    if declared := re.fullmatch(r'"?sep=([,;\t|])"?', lines[0].strip(" ")):
        return declared[1]
    numeric = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    late = numeric[len(numeric) // 2 :][-200:]
    for mark in ";\t|":
        if sum(mark in line.strip() for line in late) > len(late) / 2:
            return mark

    def numbers(delimiter: str | None) -> int:
        return sum(
            _kind(cell) in ("number", "clock")
            for line in late
            for cell in cells.split(line, delimiter)
        )

    spaced = sum(bool(re.search(r"\s,|,\s", line)) for line in late) > len(late) / 2
    return "," if numbers(",") + spaced > numbers(None) else None


def _kind(cell: str) -> Kind:
    if cell in cells.BLANKS:
        return "blank"
    if cells.is_number(cell) or cells.is_missing(cell):
        return "number"
    return "text" if cells.clock(cell) is None else "clock"


def _body(lines: list[str], delimiter: str | None, what: object) -> _Body:
    """The later rows show what a row looks like, and the first that looks so is the start."""
    rows = {n: cells.split(line, delimiter) for n, line in enumerate(lines) if not is_comment(line)}
    found = {n: [_kind(cell) for cell in row] for n, row in rows.items()}
    numeric = [n for n, kinds in found.items() if "number" in kinds]
    if not numeric:
        raise EcgflowError(f"{what} has no rows of numbers in its first {len(lines):,} line(s).")
    late = [found[n] for n in numeric[len(numeric) // 2 :]]
    kinds: list[Kind] = []
    for column in range(mode(map(len, late))):
        seen = Counter(row[column] for row in late if column < len(row) and row[column] != "blank")
        kinds.append(seen.most_common(1)[0][0] if seen else "blank")
    used = max((n + 1 for n, kind in enumerate(kinds) if kind == "number"), default=0)

    def fits(row: list[Kind]) -> bool:
        pairs = zip(row, kinds, strict=False)
        alike = all(own in (due, "blank") for own, due in pairs if due in ("number", "clock"))
        return alike and len(row) >= used and "number" in row[:used]

    start = next((n for n in numeric if fits(found[n])), numeric[0])
    start = _with_damaged_rows(start, rows, found, kinds)
    fitting = [rows[n] for n in numeric if n >= start and fits(found[n])]
    if _is_pandas_header(fitting) and not any(len(rows[n]) > 1 for n in rows if n < start):
        start, fitting = start + 1, fitting[1:]
    columns = [[row[n] for row in fitting if n < len(row)] for n in range(len(kinds))]
    return _Body(start, kinds, columns)


def _with_damaged_rows(
    start: int, rows: dict[int, list[str]], found: dict[int, list[Kind]], kinds: list[Kind]
) -> int:
    """A damaged first row must not pass for a header. It is reported when it is parsed."""
    above = [n for n in rows if n < start and any(rows[n])]
    while above and len(own := found[above[-1]]) == len(kinds) > 1 and "number" in own:
        line = above.pop()
        if not any(map(cells.is_number, rows[line])) and rows[line][0].strip("()[]") in SECONDS_PER:
            break  # Units, with n/a for none.
        names = rows[above[-1]] if above and "number" not in found[above[-1]] else []
        is_below_header = len(names) == len(kinds) and any(map(heads_a_lead, names))
        if not (is_below_header or own[0] == kinds[0] in ("number", "clock")):
            break
        start = line
    return start


def _is_pandas_header(rows: list[list[str]]) -> bool:
    """Unnamed columns are saved as 0,1,2, after an empty cell if there is an index."""
    if len(rows) < 4:
        return False
    if len(rows[0]) == 1:  # As a sample, pandas would have written 0.0.
        return rows[0] == ["0"] and len(rows) > 100 and all("." in row[0] for row in rows[1:])
    names = rows[0][1:] if rows[0][0] == "" else rows[0]
    if names != [str(number) for number in range(len(names))]:
        return False
    has_decimals = any("." in cell for cell in rows[1])
    return not rows[0][0] or (has_decimals and not rises([row[0] for row in rows[:9]], "."))


def _has_decimal_commas(
    lines: list[str], body: _Body, heading: Heading, decimal: str | None, what: object
) -> bool:
    """Whether 12,345 is one number, and not two."""
    rows = [line.strip() for line in lines[body.start :] if re.match(r"\s*[-+\d]", line)]
    if len(body.kinds) != 2 or not all(
        re.fullmatch(r"[-+]?\d*(,\d+(E[-+]\d+)?)?", r) for r in rows
    ):
        return False
    if decimal or not rows:
        return decimal == ","
    if any(re.search(r"^-0,|,0\d|E", row) for row in rows) or "lead" in heading.stated:
        return True
    if heading.has_header or rises(body.columns[0], "."):
        return False
    if read_heading(lines[: body.start], Shape(None, 1, 1), what).has_header:
        return True
    raise EcgflowError(
        f"In {what}, {rows[0]} could be one number or two. Give --decimal , for one, or "
        "--decimal . for two."
    )
