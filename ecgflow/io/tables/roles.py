"""Which of a table's columns is the time, and which could be signals."""

import re
from typing import Literal

import numpy as np

from ecgflow.errors import EcgflowError
from ecgflow.io.leads import names_an_ecg, names_something_else
from ecgflow.io.tables import cells
from ecgflow.io.tables.heading import Heading
from ecgflow.io.timing import SECONDS_PER, TIME_NAME, rises_evenly
from ecgflow.io.units import millivolts_per

Kind = Literal["number", "clock", "text", "blank"]
_COUNTER_NAME = re.compile(r"sample|index|idx|^(#|n|nr|no|row|seq)\.?$", re.IGNORECASE)
_LEAD_COLUMN = re.compile(r"(lead|ch|channel|signal|variable)[ _]?(name|id|no)?", re.IGNORECASE)
_FEW_VALUES = 16


def rises(column: list[str], decimal: str) -> bool:
    try:
        return rises_evenly(np.array([cells.number(cell, decimal) for cell in column]))
    except ValueError:
        return False


def time_unit(heading: Heading, column: int) -> float | None:
    return SECONDS_PER.get((heading.units[column] or heading.names[column] or "").casefold())


def column_roles(
    kinds: list[Kind], columns: list[list[str]], heading: Heading, decimal: str
) -> tuple[int | None, list[int]]:
    """The column of times, and those that could be signals."""
    times: list[int] = []
    signals: list[int] = []
    for column, kind in enumerate(kinds):
        name, unit = heading.names[column] or "", heading.units[column] or ""
        is_lead = names_an_ecg(name) or millivolts_per(unit)
        is_last = "number" not in kinds[column + 1 :]
        if kind == "clock":
            times.append(column)
        elif kind == "text" or (kind == "blank" and not is_lead and (is_last or not signals)):
            continue
        elif (TIME_NAME.search(name) and not millivolts_per(unit)) or (
            unit.casefold() in SECONDS_PER and not names_something_else(name)
        ):
            times.append(column)
        elif is_lead or (is_last and not signals) or not rises(columns[column], decimal):
            signals.append(column)
        elif not _COUNTER_NAME.search(name):
            times.append(column)

    def trust(column: int) -> tuple[bool, ...]:
        """A recorder's own count beats a phone's clock, and a row number comes last."""
        values, is_clock = columns[column], kinds[column] == "clock"
        has_unit = not is_clock and time_unit(heading, column) is not None
        counts = not has_unit and values[:3] in (["0", "1", "2"], ["1", "2", "3"])
        return len(set(values)) > 1, not counts, has_unit

    richest = max((len(set(columns[column])) for column in signals), default=0)

    def is_marker(column: int) -> bool:
        """A few whole numbers under an unknown name, beside a column of many values."""
        name, values = heading.names[column], set(columns[column])
        if not name or names_an_ecg(name) or names_something_else(name):
            return False
        few = len(values) <= _FEW_VALUES and all(v.lstrip("-").isdigit() for v in values if v)
        return few and richest > 4 * _FEW_VALUES

    return max(times, key=trust, default=None), [n for n in signals if not is_marker(n)]


def refuse_long_form(columns: list[list[str]], heading: Heading, what: object) -> None:
    """With the leads in turn in one column, they would pass for one lead at a higher rate."""
    for name, values in zip(heading.names, columns, strict=True):
        period = len(set(values))
        in_turn = 1 < period <= len(values) / 3 and values[period:] == values[:-period]
        if in_turn and (_LEAD_COLUMN.fullmatch(name or "") or all(map(names_an_ecg, set(values)))):
            raise EcgflowError(
                f"{what} has a row for each sample of each lead ({', '.join(values[:3])}...). "
                "Save it with a column for each lead."
            )
