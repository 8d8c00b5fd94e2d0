"""What the lines above a table's numbers say: names, units and the rate."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from ecgflow.errors import EcgflowError
from ecgflow.io.leads import names_an_ecg, names_something_else
from ecgflow.io.tables import cells
from ecgflow.io.timing import SECONDS_PER, TIME_NAME, simplest
from ecgflow.io.units import UNCALIBRATED, millivolts_per

_BETWEEN = r"""\s*(?:[(\[](?P<bracket>\w+)[)\]])?["'\s:=,;|]+"""
_AMOUNT = r"(?P<amount>\d+(?:[.,]\d+)?)\s*(?P<unit>[^\W\d]*)"
_RATE = re.compile(
    r"(?<![^\W_])(?:sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|samples[ _]per[ _]second|fs|srate"
    r"|abtast(?:rate|frequenz)|messrate|fr[eé]quence d.[eé]chantillonnage|frecuencia de muestreo"
    rf"|^\W*(?:rate|frequency)(?=.*hz))(?:[ _]?hz)?{_BETWEEN}{_AMOUNT}",
    re.IGNORECASE,
)
# Watches translate the key, and spell the unit out.
_HERTZ = re.compile(
    r"(?P<amount>\d+(?:[.,]\d+)?)\s*(?P<unit>hertz|герц|ヘルツ|赫[兹茲]|헤르츠)(?P<bracket>)",
    re.IGNORECASE,
)
_INTERVAL = re.compile(rf"sampl(?:e|ing)[ _]?(?:interval|period){_BETWEEN}{_AMOUNT}", re.IGNORECASE)
_FILTER = re.compile("filt|notch|pass|mains|band", re.IGNORECASE)
_PAIR = re.compile(r"""["']?([^:=,;\t"]+?)["']?\s*[:=,;\t]\s*["']?([^,;\t"]+?)["']?[,;\s]*""")
_UNIT_KEY = re.compile(r"units?|einheit|unit[eéà]|unidade?|eenheid|enhet", re.IGNORECASE)
_LEAD_KEY = re.compile(r"leads?|ableitung|d[eé]riva\w+|afleiding|channel", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
# Such as ii_u_v and Ii U V. R leaves II..uV. of a name with brackets.
_SPLIT_UNIT = re.compile(r"(.+?)[ _.,/]+([muμn][ _.]v)[_.]?", re.IGNORECASE)
_AFTER_NAME = re.compile(r"(.+?)(?:\s*[/,:-]\s*|\s+in\s+|[ _.]+)([^\W_]+)[_.]?")
_OTHER_UNITS = re.compile(
    r"[hms:.]{5,}.*|[\d.]+ ?sec|samples?|#|%|mmhg|cmh2o|bpm|ohm|g|mg|°?c|degc|l/min|hz|date"
)


@dataclass
class Heading:
    names: list[str | None]
    units: list[str | None]
    has_header: bool = False
    width: int = 0  # Of the header, which may name more than most rows have.
    fs: float | None = None
    stated: dict[str, str] = field(default_factory=dict)  # `unit` and `lead`, for the whole file.


class Shape(NamedTuple):
    """Of the rows."""

    delimiter: str | None
    width: int
    filled: int  # Without empty columns at the end.
    numbered: bool = False  # R gives the column of row numbers no name.


def read_heading(lines: list[str], shape: Shape, what: object) -> Heading:
    heading = Heading([None] * shape.width, [None] * shape.width)
    rates, rest = set(), []
    for line in (line.strip(" ").lstrip("#%").strip(" ") for line in lines):
        rates.add(rate := _rate_in(line))
        if line.strip(" \t\"'-=_*?,;|") and not rate and not _states(line, heading):
            rest.append(line)
    rows = [_fitted(line, shape) for line in rest[-2:]]
    if rows and not rows[-1] and shape.delimiter:
        names = cells.split(rest[-1], shape.delimiter)
        if shape.width != len(names) > 1 and any(map(heads_a_lead, names)):
            raise EcgflowError(
                f"The header of {what} has {len(names)} names, and its rows have {shape.filled} "
                "cells. If the numbers have decimal commas, separate the cells with semicolons."
            )
    units = rows[-1] if rows else None
    has_units = units and _are_units(units, below_names=bool(rows[0] and rows[1:]))
    if units and has_units:
        heading.units = [None if _is_no_unit(unit) else _bare(unit) for unit in units]
        # PhysioBank numbers the rows, and gives their interval as that column's unit.
        rates.add(_rate_in(f"sample interval {units[0]}"))
        rows.pop()
    if rows and (header := rows[-1]):
        heading.has_header, heading.width = (
            True,
            len(cells.split(rest[-2 if has_units else -1], shape.delimiter)),
        )
        for column, text in enumerate(header):
            heading.names[column], unit = _name_and_unit(text)
            below = heading.units[column]
            if _differ(unit, below):
                raise EcgflowError(
                    f"{what} has {text} above the unit {below}. Keep one of the two."
                )
            heading.units[column] = below or unit
    if len(found := sorted(rate for rate in rates if rate)) > 1 and found[-1] > 1.001 * found[0]:
        raise EcgflowError(f"{what} states both {found[0]:g} and {found[-1]:g} Hz. Keep one.")
    heading.fs = min(found, key=lambda rate: len(f"{rate:g}"), default=None)
    return heading


def heads_a_lead(cell: str) -> bool:
    """Surely, and not as a title such as "ECG of ward 7" does."""
    name = _name_and_unit(cell)[0] or ""
    return names_an_ecg(name) and (" " not in name or len(name) < 9)


def _rate_in(line: str) -> float | None:
    stated = _RATE.search(line) or (not _FILTER.search(line) and _HERTZ.search(line))
    if not (found := stated or _INTERVAL.search(line)):
        return None
    text, unit = (
        found["amount"].replace(",", "."),
        (found["unit"] or found["bracket"] or "").lower(),
    )
    if not (amount := float(text)) or len(text) > 30:
        return None
    if not stated:
        last_digit = 10.0 ** -len(text.partition(".")[2])
        seconds = SECONDS_PER.get(unit.casefold())
        return seconds and simplest(1 / (amount * seconds), min(last_digit / amount, 0.01))
    # No ECG has 1.000 Hz: that mark groups thousands.
    return round(amount * 1000, 6) if unit == "khz" or re.fullmatch(r"\d\.\d{3}", text) else amount


def _states(line: str, heading: Heading) -> bool:
    """Whether the line gives the unit or the lead of the whole file, which is then noted."""
    if not (pair := _PAIR.fullmatch(line.strip())):
        return False
    key, value = pair[1].strip(), pair[2].strip()
    is_column = TIME_NAME.search(key) or names_an_ecg(key) or _is_unit(key)
    # Under an unknown key, only a bare unit counts: 10 mV may be a range or a calibration pulse.
    is_bare_unit = len(value) > 1 and value.isalpha() and millivolts_per(value)
    if _UNIT_KEY.fullmatch(key) or (is_bare_unit and not is_column):
        heading.stated["unit"] = value
    elif _LEAD_KEY.fullmatch(key) and names_an_ecg(value):
        heading.stated["lead"] = value
    else:
        return False
    return True


def _fitted(line: str, shape: Shape) -> list[str] | None:
    """The line's cells, if it has one for each column."""
    row, width = cells.split(line, shape.delimiter), shape.width
    if shape.numbered and len(row) == shape.filled - 1 > 0:
        row.insert(0, "")
    if shape.delimiter is None and len(row) != width:  # Names may hold spaces too.
        attempts = [re.split(mark, line) for mark in (r"\s{2,}", r"\s+(?![(\[])", ",", ";", "\n")]
        row = next((each for each in attempts if len(each) == width), row)
        row = [cell.strip(" \"'") for cell in row]
    # Rows may leave off what is noted only now and then, such as the heart rate.
    while len(row) > width and (not row[-1] or names_something_else(row[-1])):
        row.pop()
    row += [""] * (width - len(row)) * (len(row) >= shape.filled)
    if width == 1 and (re.search("[:=,;\t]", row[0]) or len(row[0].split()) > 3):
        return None
    # Columns may be numbered. Any other number is the value of a line such as Age,45.
    if any(cells.is_number(cell) and cell not in map(str, range(width + 1)) for cell in row):
        return None
    return row if len(row) == width else None


def _bare(unit: str) -> str:
    return unit.strip("()[] ")


def _is_no_unit(text: str) -> bool:
    return cells.is_missing(_bare(text)) or not _bare(text).strip("-_./\N{EM DASH}")


def _differ(one: str | None, other: str | None) -> bool:
    scales = [
        millivolts_per(unit or "") or SECONDS_PER.get((unit or "").casefold())
        for unit in (one, other)
    ]
    return all(scales) and scales[0] != scales[1]


def _is_unit(text: str) -> bool:
    unit = _bare(text).casefold()
    known = millivolts_per(unit) or unit in SECONDS_PER or unit in UNCALIBRATED
    return bool(known or _OTHER_UNITS.fullmatch(unit))


def _are_units(row: list[str], below_names: bool) -> bool:
    """V is also a lead, so alone it counts only below a row of names."""
    filled = [cell for cell in row if not _is_no_unit(cell)]
    voltages = [cell for cell in filled if millivolts_per(_bare(cell))]
    if any(names_an_ecg(cell) for cell in filled if cell not in voltages):
        return False
    if not below_names:
        return bool(filled) and all(map(_is_unit, filled)) and set(voltages) != {"V"}
    others = sum(not _is_unit(cell) for cell in filled)  # As below a column of notes.
    return any(cell != "V" for cell in voltages) or others < len(row) / 2


def _name_and_unit(text: str) -> tuple[str | None, str | None]:
    if (parts := _IN_BRACKETS.fullmatch(text)) and _is_unit(parts[2]):
        return parts[1] or None, parts[2].strip()
    if parts := _SPLIT_UNIT.fullmatch(text):
        return parts[1], parts[2]
    parts = _AFTER_NAME.fullmatch(text)
    # "Lead V" and "ECG V" are names.
    is_lead_v = (
        parts and parts[2].upper() == "V" and re.fullmatch(r"(?i)(lead|e[ck]g)[\W_]+v", text)
    )
    if parts and not is_lead_v and (millivolts_per(parts[2]) or parts[2].casefold() in SECONDS_PER):
        return parts[1], parts[2]
    if len(text) > 1 and millivolts_per(text):
        return None, text
    return (None if text.isdigit() or text.startswith("Unnamed: ") else text or None), None
