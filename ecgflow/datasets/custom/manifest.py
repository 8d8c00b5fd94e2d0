"""A spreadsheet that lists recordings, with their labels and subjects."""

import logging
import math
import os
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from ecgflow.datasets.custom.columns import Table, find_table
from ecgflow.datasets.custom.listing import Entry, OwnFiles
from ecgflow.datasets.custom.sheets import Row, read_sheets
from ecgflow.errors import EcgflowError, abridged, warn
from ecgflow.io.tables import cells
from ecgflow.io.wfdb_header import diagnosis_codes, header_of
from ecgflow.tasks.base import NO_CLASS

_log = logging.getLogger(__name__)

_SIDES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation", "dev"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}
_NUMBERS = ("fs", "start_s", "end_s")


class Manifest(OwnFiles):
    """A CSV file or a workbook with the columns path, label and subject.

    Args:
        path: The manifest. The paths in it are relative to its folder.
        columns: Its own header for some of our columns, or null to do without one.
        multilabel: Whether a row may have several labels. By default, if one has ; or | in it.
        skip_bad: Leave out the rows that cannot be used, in place of stopping.
        sheet: The workbook's sheet, where several could be meant.
        encoding: The code page of a CSV file that is not Unicode.
        fs: This and the rest are as in `ecgflow.read`, for every file.
    """

    _for_single_files = "\nThe columns fs and units say the same for single rows."

    def __init__(
        self,
        path: str,
        columns: dict[str, str | None] | None = None,
        multilabel: bool | None = None,
        skip_bad: bool = False,
        sheet: str | None = None,
        encoding: str | None = None,
        fs: float | None = None,
        units: str | None = None,
        lead_names: list[str] | None = None,
        variable: str | None = None,
        decimal: str | None = None,
        data_leads: tuple[str, ...] | None = None,
    ) -> None:
        reading = {"lead_names": lead_names, "variable": variable, "decimal": decimal}
        super().__init__(path, skip_bad, data_leads, fs=fs, units=units, **reading)
        self._renamed, self._multilabel = columns or {}, multilabel
        self._sheet, self._encoding = sheet, encoding

    @property
    def _folder(self) -> Path:
        return self._path.absolute().parent

    def _entries(self) -> tuple[list[Entry], bool]:
        sheets = read_sheets(self._path, self._sheet, self._encoding)
        table = find_table(sheets, self._renamed, self._path, lambda text: bool(self._file(text)))
        rows = [row for row in table.rows if not self._is_remark(row, table)]
        # An optional column that is empty throughout is no column.
        columns = {
            key: values
            for key, column in table.columns.items()
            for values in [[row.cells[column] if column < len(row.cells) else "" for row in rows]]
            if any(values) or key in ("path", "label")
        }
        numbers = [columns[key] for key in _NUMBERS if key in columns]
        usual = None if table.delimiter == ";" else "."
        decimal = self._options.get("decimal") or cells.decimal_mark(numbers, usual, self._path)
        multilabel = self._is_multilabel(columns.get("label"))
        entries = [
            self._entry(row, {key: v[n] for key, v in columns.items()}, table, decimal, multilabel)
            for n, row in enumerate(rows)
        ]
        if entries and "label" not in columns and not any(entry.labels for entry in entries):
            raise EcgflowError(
                f"{self._path} has no column label, only {abridged(table.header, 12)}. Rename one, "
                "or give --columns '{label: NAME}'."
            )
        if entries and "subject" not in columns:
            warn(
                f"{self._path} has no column subject, so each file is taken for another person. If "
                "anyone has two, the score is too high. Add that column, or name it: "
                "--data.dataset_options.columns '{subject: NAME}'."
            )
        return _without_repeats(entries, merge=bool(self._multilabel)), multilabel

    def _is_remark(self, row: Row, table: Table) -> bool:
        column = table.columns["path"]
        named = row.cells[column] if column < len(row.cells) else ""
        is_marked = row.cells[0].startswith("#") and not cells.SPREADSHEET_ERROR.match(row.cells[0])
        return is_marked and not self._file(named) and (column == 0 or not named)

    def _is_multilabel(self, labels: list[str] | None) -> bool:
        if self._multilabel is not None or labels is None:
            return self._multilabel is not False
        if several := next((label for label in labels if re.search("[;|]", label)), None):
            _log.info("%s is multi-label, since it has labels such as %r", self._path, several)
            return True
        for label in sorted(distinct := set(labels)):
            if "," in label and distinct & {part.strip() for part in label.split(",")} - {""}:
                raise EcgflowError(
                    f"In {self._path}, {label!r} could be one label or several. Give "
                    "--data.dataset_options.multilabel true or false."
                )
        return False

    def _entry(
        self, row: Row, text: dict[str, str], table: Table, decimal: str, multilabel: bool
    ) -> Entry:
        where = f"{'line' if table.delimiter else 'row'} {row.number}"
        entry = Entry(where, self._file(text["path"]), [], text.get("subject"))
        problems = entry.problems
        if table.delimiter and any(row.cells[len(table.header) :]):
            problems.append(f"It has more cells than the header. Quote a {table.delimiter!r}.")
        if any(cell.count("\n") for cell in text.values()) or (
            table.delimiter and any(_holds_rows(cell, table) for cell in row.cells)
        ):
            problems.append("A cell runs over several lines. Look for an open quote.")
        needed = ["path", "subject", "split", *(["label"] if not self._multilabel else [])]
        for key in (key for key in text if cells.SPREADSHEET_ERROR.fullmatch(text[key])):
            problems.append(f"The {key} is the spreadsheet's error {text[key]}.")
        problems += [f"The {key} is empty." for key in needed if text.get(key) == ""]
        if text["path"] and not entry.path:
            problems.append(f"There is no file {text['path'][:200]!r} in {self._folder}.")
        entry.labels = _labels(text.get("label"), entry, multilabel)
        if split := text.get("split"):
            entry.split = _SIDES.get(split.casefold())
            problems += [f"The split is train, val or test, not {split!r}."] * (not entry.split)
        fs, start, entry.end_s = (_number(key, text.get(key), decimal, entry) for key in _NUMBERS)
        entry.start_s = start or 0.0
        if entry.end_s is not None and entry.end_s <= entry.start_s:
            problems.append(f"It ends at {entry.end_s:g} s, and starts at {entry.start_s:g} s.")
        given = {"fs": fs, "units": text.get("units") or None}
        entry.options = {key: value for key, value in given.items() if value is not None}
        return entry

    def _file(self, text: str) -> Path | None:
        """As written, as Windows or macOS would write it, or with the one ending that it has."""
        forms = [text, text.replace("\\", "/")] if text else []
        for form in (*forms, *(unicodedata.normalize("NFD", each) for each in forms)):
            with suppress(OSError, ValueError, RuntimeError, EcgflowError):
                path = Path(os.path.normpath(self._folder / Path(form).expanduser()))
                if found := header_of(path) or (path.is_file() and path):
                    return found
                endings = [Path(f"{path}{ending}") for ending in self._readers.endings]
                if len(present := [each for each in endings if each.is_file()]) == 1:
                    return present[0]
        return None


def _holds_rows(cell: str, table: Table) -> bool:
    """A note may have line breaks, but no lines as wide as the table."""
    wide = len(table.header) - 1
    return any(line.count(str(table.delimiter)) >= wide for line in cell.split("\n")[1:])


def _labels(text: str | None, entry: Entry, multilabel: bool) -> list[str]:
    if text is None:
        codes = entry.path and entry.path.suffix == ".hea" and diagnosis_codes(entry.path)
        if not codes:
            entry.problems.append("It has no label, and no header with a Dx line.")
        elif len(codes) > 1 and not multilabel:
            entry.problems.append("Its header has several codes, and multilabel is false.")
        return codes or []
    if not multilabel:
        return [text]
    return sorted({part.strip() for part in re.split("[;|,]", text)} - {"", NO_CLASS})


def _number(key: str, text: str | None, decimal: str, entry: Entry) -> float | None:
    if text is None or (cells.is_missing(text) and "inf" not in text.lower()):
        return None
    bare = re.sub(r"(?i)\s*hz$" if key == "fs" else r"\s*s$", "", text)
    try:
        value = cells.clock(bare) if ":" in bare and key != "fs" else cells.number(bare, decimal)
    except ValueError:
        value = None
    if value is None or not 0 <= value < math.inf:
        entry.problems.append(f"The {key} must be a number from 0 up, not {text[:40]!r}.")
        return None
    return value


def _without_repeats(entries: list[Entry], merge: bool) -> list[Entry]:
    """With `merge`, rows that differ only in their label are one recording."""
    seen: dict[object, Entry] = {}
    kept = []
    for entry in entries:
        first = entry
        if entry.path and not entry.problems:
            first = seen.setdefault((entry.path, entry.start_s, entry.end_s), entry)
        alike = all(vars(first)[key] == vars(entry)[key] for key in ("subject", "split", "options"))
        if first is not entry and merge and alike:
            first.labels = sorted({*first.labels, *entry.labels})
            continue
        if first is not entry:
            entry.problems.append(f"It repeats the file and the times of {first.where}.")
            if alike and first.labels != entry.labels:
                entry.problems.append(
                    "For both labels, give --data.dataset_options.multilabel true."
                )
        kept.append(entry)
    return kept
