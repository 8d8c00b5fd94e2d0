"""A manifest's columns that have none of our names, but say a time, a subject or a split."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from ecgflow.datasets.annotations.table_columns import TimeUnit, header_words, time_role
from ecgflow.datasets.custom.columns import Table
from ecgflow.errors import warn
from ecgflow.io.tables import cells

_OF_A_STRETCH = {"segment", "seg", "interval", "window", "clip", "excerpt", "label"}
# Such as a date, or 14:30:00, which is rather when the recording was made.
_TIME_OF_DAY = re.compile(
    r"\d[-/]\d+[-/]\d|\d\.\d+\.\d|[AP]M|^(?!0?0:)\d+:\d\d:\d\d", re.IGNORECASE
)
_LOOKS_LIKE = {
    "start_s": "start begin onset from beginn von t0 tstart",
    "end_s": "end stop offset until finish ende bis t1 tend tstop",
    "subject": "subject subj patient pat pt person participant individual proband animal pid mrn",
    "split": "split fold partition subset set train test holdout",
}
_OF_AN_ID = {
    "id",
    "ids",
    "no",
    "nr",
    "num",
    "number",
    "code",
    "key",
    "name",
    "uid",
    "uuid",
    "idx",
    "index",
}
_WHAT = {"start_s": "a time", "end_s": "a time", "subject": "a subject", "split": "a split"}


class Stretch(NamedTuple):
    """The columns that say which part of a file a row is for, and the unit of each."""

    columns: dict[str, int]  # Under start_s, end_s and duration_s.
    units: dict[str, TimeUnit]


def find_stretch(table: Table, renamed: Mapping[str, str | None]) -> Stretch:
    """Other names count only in pairs, since an onset or an offset alone may mean anything."""
    named: dict[str, int] = {
        key: table.columns[key] for key in ("start_s", "end_s") if key in table.columns
    }
    spare: dict[str, int] = {}
    for number, name in enumerate(table.header):
        key = f"{_role(name)[0]}_s"
        is_free = number not in table.columns.values() and key not in renamed
        if is_free and key in ("start_s", "end_s", "duration_s") and _holds_elapsed(table, number):
            spare.setdefault(key, number)
    found = spare | named
    if "end_s" in found or "end_s" in renamed:
        found.pop("duration_s", None)
    columns = found if "start_s" in found and len(found) > 1 else named
    units = {key: _role(table.header[number])[1] for key, number in columns.items()}
    return Stretch(columns, {key: own or units.get("start_s") or "s" for key, own in units.items()})


def warn_of_unused(
    table: Table, used: Collection[int], renamed: Mapping[str, str | None], path: Path
) -> None:
    """Doing without one could leak people, or train on the wrong stretch."""
    for number, name in enumerate(table.header):
        is_filled = any(any(row.cells[number : number + 1]) for row in table.rows)
        if number not in used and is_filled and (key := _looks_like(name)) and key not in renamed:
            warn(
                f"The column {name!r} of {path} looks like {_WHAT[key]}, and is not used. "
                f"To use it, give --data.dataset_options.columns '{{{key}: {name}}}'."
            )


def _role(name: str) -> tuple[str | None, TimeUnit | None]:
    words = [word for word in header_words(name) if word not in _OF_A_STRETCH]
    role, unit, may_count = time_role(" ".join(words))
    return role, unit or ("samples" if may_count and role != "time" else None)


def _holds_elapsed(table: Table, number: int) -> bool:
    given = [cell for row in table.rows for cell in row.cells[number : number + 1] if cell]
    numbers = sum(bool(re.match(r"[-+]?[\d.,]", cell)) for cell in given)
    # A few other cells are mistakes, which their rows then report.
    return numbers > len([c for c in given if not cells.is_missing(c)]) / 2 and not any(
        map(_TIME_OF_DAY.search, given)
    )


def _looks_like(name: str) -> str | None:
    words = set(header_words(name))
    for key, own in _LOOKS_LIKE.items():
        fitting = {
            w for w in words if w in own.split() or re.sub("(id|time)$", "", w) in own.split()
        }
        if fitting and (key != "subject" or words - fitting <= _OF_AN_ID):
            return key
    return (
        "start_s"
        if _role(name)[0] in ("time", "sample") and words & {"time", "timestamp"}
        else None
    )
