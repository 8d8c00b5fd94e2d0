"""Telling the notes and tables of labels in a folder from its recordings."""

import re
import zlib
from collections.abc import Set
from contextlib import suppress
from pathlib import Path, PureWindowsPath

from ecgflow.io.tables import cells
from ecgflow.io.tables.heading import heads_a_lead
from ecgflow.io.tables.text import opened_text

_NOTES = re.compile(r"readme|licen[cs]e|changelog|sha\d*sums|md5sums", re.IGNORECASE)
# A manifest, or what `predict` wrote.
_LISTING = re.compile(
    r"""(^|[,;\t|])["' ]*(path|file ?_?(name|path)?\w{0,3}|record(ing)?)["' ]*([,;\t|]|$)""",
    re.IGNORECASE | re.MULTILINE,
)
_LABELS = re.compile(r"label|reference|records|annot|meta|manifest|diagnos|class", re.IGNORECASE)
_MARK_TIME = r"(samples?|time|t|start|end|onset|offset|stop|duration)([ _(\[]+[a-z]+[)\]]?)?"
_MARK_LABEL = r"labels?|class|symbol|annotation|type|rhythm|event|description"


def is_side_table(file: Path, names: Set[str]) -> bool:
    """`names` are those of the folder's files, with and without their endings."""
    if not file.name.lower().removesuffix(".gz").endswith((".csv", ".tsv", ".txt")):
        return False
    with suppress(OSError, EOFError, zlib.error), opened_text(file) as text:
        lines = text.read(1 << 14).splitlines()[:60]
        # A signal's metadata may name its file too, but most of its lines are numbers alone.
        wordy = (
            sum(bool(re.search(r"[^\W\d]{2}", line)) for line in lines[-10:]) > len(lines[-10:]) / 2
        )
        is_note = file.suffix.lower() == ".txt" and len(lines) < 60
        if _NOTES.match(file.name) or (
            wordy and (is_note or _LISTING.search("\n".join(lines[:10])))
        ):
            return True
        rows = [
            [cell.strip(" \"'") for cell in re.split(r"[,;\t|]", line)]
            for line in lines
            if line.strip()
        ]
        return bool(rows) and (_lists_files(file, rows, names) or _heads_annotations(rows[0]))
    return False


def _lists_files(file: Path, rows: list[list[str]], names: Set[str]) -> bool:
    """Files may be named by numbers, as a signal's rows are. The table's name must then tell."""
    own, takes_numbers = {file.name, file.stem}, _LABELS.search(file.name)
    words = [row[0].split() if len(row) == 1 else row for row in rows]
    naming = [
        any(
            cell
            and PureWindowsPath(cell).name in names
            and cell not in own
            and (takes_numbers or not cells.is_number(cell))
            for cell in row
        )
        for row in words
    ]
    # A table may list more recordings than were copied.
    is_wordy = all(
        any(re.match(r"[^\W\d]", cell) and not cells.is_missing(cell) for cell in row)
        for row in words
    )
    has_lead = any(map(heads_a_lead, rows[0])) and not naming[0]
    is_listing = sum(naming) >= len(rows) / 2 or (is_wordy and (takes_numbers or any(naming)))
    return bool(is_listing) and not has_lead


def _heads_annotations(header: list[str]) -> bool:
    kinds = [
        [bool(re.fullmatch(own, cell.lower())) for cell in header]
        for own in (_MARK_TIME, _MARK_LABEL)
    ]
    return all(map(any, kinds)) and all(map(max, *kinds))
