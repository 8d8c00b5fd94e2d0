"""Lines to cells, and cells to numbers."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

from ecgflow.errors import EcgflowError

BLANKS = ("", "-", "--", "?")
MISSING = frozenset((*BLANKS, "nan", "na", "n/a", "null", "none", "#n/a", "#nv", "inf", "-inf"))
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-Z/0]{3,}[!?])")
_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_GROUPING = _SPACES + "'\N{RIGHT SINGLE QUOTATION MARK}"
_NUMBER = re.compile(
    rf"[-+]?(\d{{1,3}}([.,{_GROUPING}]\d{{3}})+([.,]\d+)?|\d+([.,]\d+|\.)?|[.,]\d+)([eE][-+]?\d+)?",
    re.ASCII,
)
_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_CLOCK = re.compile(
    r"\[?(?:[\d./-]{6,10},? +|\d+ days? )?(?:(\d{1,6}):)?(\d{1,4}):(\d\d(?:[.,]\d+)?) ?([AP]M)?"
    r"(?: +[\d./-]{1,10})?\]?",
    re.IGNORECASE | re.ASCII,
)
_DURATION = re.compile(r"(\d+\.?\d*(?:e[-+]\d\d)?) sec", re.ASCII)  # Of a MATLAB timetable.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_WORD = re.compile(r"""\[[^\]]*\]|"[^"]*"|'[^']*'|\S+""")
_EPOCH = datetime(2020, 1, 1, tzinfo=UTC)  # Near, so that a float keeps the microseconds.


def split(line: str, delimiter: str | None) -> list[str]:
    """None splits at white space."""
    if delimiter is None:
        cells = _WORD.findall(line)
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("'\"").strip() for cell in cells]


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def number(cell: str, decimal: str) -> float:
    """Raises ValueError for text, and for a number with the other decimal mark."""
    other = "," if decimal == "." else "."
    if other not in cell and "_" not in cell:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            if is_missing(cell):
                return math.nan
    whole, mark, fraction = cell.partition(decimal)
    if not is_number(cell) or other in fraction:
        raise ValueError(cell)
    if other in whole and not _THOUSANDS[other].fullmatch(whole):
        raise ValueError(cell)
    return float(re.sub(f"[{other}{_GROUPING}]", "", whole) + "." * bool(mark) + fraction)


def moment(cell: str) -> datetime | None:
    """Only an ISO date counts, since 01/02 could be either of two days."""
    if _ISO_DATE.match(cell):
        with suppress(ValueError):
            return datetime.fromisoformat(re.sub(r" (?=[-+]\d)", "", re.sub(" ?UTC$", "Z", cell)))
    return None


def clock(cell: str) -> float | None:
    """Seconds."""
    if dated := moment(cell):
        return (dated.replace(tzinfo=dated.tzinfo or UTC) - _EPOCH).total_seconds()
    if duration := _DURATION.fullmatch(cell):
        return float(duration[1])
    if not (parts := _CLOCK.fullmatch(cell)):
        return None
    hours = int(parts[1] or 0)
    if parts[4]:
        hours = hours % 12 + 12 * (parts[4].upper() == "PM")
    return 3600 * hours + 60 * int(parts[2]) + float(parts[3].replace(",", "."))


def decimal_mark(columns: Iterable[Sequence[str]], usual: str | None, what: object) -> str:
    """`usual` is the mark of 1.234 or 1,234 where nothing shows whether it groups thousands."""
    proof: dict[str, str] = {}
    doubt: dict[str, str] = {}
    everywhere = ""
    for column in columns:
        numbers = [cell for cell in column if is_number(cell)]
        for cell in numbers:
            if marks := re.findall("[.,]", cell):
                if not _THOUSANDS[marks[-1]].fullmatch(cell):
                    proof.setdefault(marks[-1], cell)
                elif len(marks) > 1:
                    proof.setdefault("." if marks[-1] == "," else ",", cell)
                else:
                    doubt.setdefault(marks[-1], cell)
        # Three decimals in every cell. A signal in thousands would have smaller values too.
        everywhere += "".join(m for m in ".," if numbers and all(m in cell for cell in numbers))
    if len(proof) > 1:
        raise EcgflowError(f"{what} mixes decimal marks, in {' and '.join(proof.values())}.")
    if proof or not doubt:
        return next(iter(proof), ".")
    if len(doubt) == 1 and (mark := next(iter(doubt))) in f"{usual}{everywhere}":
        return mark
    raise EcgflowError(
        f"In {what}, {next(iter(doubt.values()))} could have decimals or thousands. Say which mark "
        "is the decimal one: --decimal . or --decimal ,"
    )
