"""A spreadsheet that lists recordings, with their labels and subjects."""

import logging
import math
import re
from pathlib import Path

from ecgflow.datasets.annotations.annotator import Annotator
from ecgflow.datasets.annotations.mapping import LabelMap, Labels
from ecgflow.datasets.annotations.marks import MarkKind
from ecgflow.datasets.annotations.table_columns import PER_SECOND, TimeUnit
from ecgflow.datasets.custom.columns import Table, find_table
from ecgflow.datasets.custom.entries import Entry, number_in, without_repeats
from ecgflow.datasets.custom.listed_files import ListedFiles
from ecgflow.datasets.custom.listing import OwnFiles
from ecgflow.datasets.custom.sheets import Row, read_sheets
from ecgflow.datasets.custom.spare_columns import find_stretch, warn_of_unused
from ecgflow.datasets.custom.target_columns import target_columns
from ecgflow.errors import EcgflowError, abridged, warn
from ecgflow.io.tables import cells
from ecgflow.io.wfdb_header import diagnosis_codes
from ecgflow.tasks.base import NO_CLASS

_log = logging.getLogger(__name__)

_SIDES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation", "dev"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}
_NUMBERS = ("fs", "start_s", "end_s", "duration_s")


class Manifest(OwnFiles):
    """A CSV file or a workbook with the columns path, subject, and label or annotations.

    Args:
        path: The manifest. The paths in it are relative to its folder.
        columns: Its own header for some of our columns, or null to do without one.
        multilabel: Whether a row may have several labels. By default, if one has ; or | in it.
        skip_bad: Leave out the rows that cannot be used, in place of stopping.
        sheet: The workbook's sheet, where several could be meant.
        encoding: The code page of a CSV file that is not Unicode.
        fs: This and the next four are as in `ecgflow.read`, for every file.
        targets: The columns that a regression estimates.
        labels: Rename or group labels: `aami`, or `{old: new}`, `{old: null}`, `{new: [old, ...]}`.
        classes: The labels to use. The others are left out, or in a segmentation are background.
        marks: Which annotations to use. By default, the more numerous of beats and rhythm.
        background_s: In a segmentation, the longest gap between marks that is background.
        time_unit: Of the times in tables of annotations, whatever their headers say.
        annotation_columns: Those tables' own headers for some of our columns.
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
        targets: str | list[str] | None = None,
        labels: Labels | None = None,
        classes: list[str | int] | None = None,
        marks: MarkKind | None = None,
        background_s: float | None = None,
        time_unit: TimeUnit | None = None,
        annotation_columns: dict[str, str] | None = None,
        data_leads: tuple[str, ...] | None = None,
        data_task: str | None = None,
        data_needs_beats: bool = False,
    ) -> None:
        reading = {"lead_names": lead_names, "variable": variable, "decimal": decimal}
        super().__init__(path, skip_bad, data_leads, fs=fs, units=units, **reading)
        self._renamed, self._multilabel = columns or {}, multilabel
        self._sheet, self._encoding, self._asked_targets = (
            sheet,
            encoding,
            [targets] if isinstance(targets, str) else targets,
        )
        kind = marks or ("beats" if data_needs_beats else None)
        self._annotator = Annotator(
            data_task, kind, background_s, time_unit, annotation_columns, decimal, encoding
        )
        self._rename, self._chosen = LabelMap(labels), [str(n) for n in classes or ()] or None
        self._listed = ListedFiles(self._folder, lambda: self._readers.endings)
        if targets and not self._is_numeric:
            raise EcgflowError("The option targets needs --data.task regression.")

    @property
    def _folder(self) -> Path:
        return self._path.absolute().parent

    def _entries(self) -> tuple[list[Entry], bool]:
        sheets = read_sheets(self._path, self._sheet, self._encoding)
        table = find_table(
            sheets, self._renamed, self._path, lambda text: bool(self._listed.recording(text))
        )
        rows = [row for row in table.rows if not self._is_remark(row, table)]
        stretch = find_stretch(table := table._replace(rows=rows), self._renamed)
        columns, targets = self._columns(
            table := table._replace(columns=table.columns | stretch.columns)
        )
        used = [
            *table.columns.values(),
            *(n for n, name in enumerate(table.header) if name in targets),
        ]
        warn_of_unused(table, used, self._renamed, self._path)
        numbers = [*(columns[key] for key in _NUMBERS if key in columns), *targets.values()]
        usual = None if table.delimiter == ";" else "."
        decimal = self._options.get("decimal") or cells.decimal_mark(numbers, usual, self._path)
        has_classes = not targets and "annotations" not in columns
        multilabel, entries = has_classes and self._is_multilabel(columns.get("label")), []
        for n, row in enumerate(rows):
            text = {key: values[n] for key, values in columns.items()}
            entries.append(entry := self._entry(row, text, table, decimal))
            _set_stretch(entry, text, stretch.units, decimal)
            if has_classes:
                entry.labels = _labels(text.get("label"), entry, multilabel)
            elif targets:
                entry.values = [_value(key, own[n], decimal, entry) for key, own in targets.items()]
        if has_classes and entries and not ("label" in columns or any(e.labels for e in entries)):
            raise EcgflowError(
                f"{self._path} has no column label, only {abridged(table.header, 12)}. Rename one, "
                "or give --columns '{label: NAME}' or '{annotations: NAME}'."
            )
        if entries and "subject" not in columns:
            warn(
                f"{self._path} has no column subject, so each file is taken for another person. If "
                "anyone has two, the score is too high. Add that column, or name it: "
                "--data.dataset_options.columns '{subject: NAME}'."
            )
        entries = without_repeats(entries, merge=bool(self._multilabel))
        return self._renamed_and_chosen(entries, multilabel) if has_classes else entries, multilabel

    def _columns(self, table: Table) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
        """The cells of our columns that are used, and those of a regression's targets."""

        def cells_of(column: int) -> list[str]:
            return [row.cells[column] if column < len(row.cells) else "" for row in table.rows]

        # An optional column that is empty throughout is no column.
        given = {key: cells_of(column) for key, column in table.columns.items()}
        columns = {key: own for key, own in given.items() if any(own) or key in ("path", "label")}
        if self._uses_annotations(columns):
            return {key: own for key, own in columns.items() if key != "label"}, {}
        if not self._is_numeric:
            return {key: own for key, own in columns.items() if key != "annotations"}, {}
        targets = target_columns(table, self._asked_targets, self._path)
        self._targets = [*targets]
        others = {key: own for key, own in columns.items() if key not in ("label", "annotations")}
        return others, {name: cells_of(column) for name, column in targets.items()}

    def _uses_annotations(self, columns: dict[str, list[str]]) -> bool:
        """Beside labels, only where something asks for them: the column may hold remarks."""
        if "annotations" not in columns:
            if self._annotator.is_per_sample:
                raise EcgflowError(f"For a segmentation, {self._path} needs a column annotations.")
            return False
        is_asked = self._annotator.is_per_sample or self._annotator.marks
        has_labels = any(columns.get("label", ())) or self._asked_targets or self._multilabel
        if has_labels and not is_asked and "annotations" not in self._renamed:
            _log.info(
                "%s: using the labels. For the column annotations, give "
                "--data.dataset_options.marks beats or rhythm.",
                self._path,
            )
            return False
        return True

    def _renamed_and_chosen(self, entries: list[Entry], multilabel: bool) -> list[Entry]:
        for entry in entries:
            self._given_labels.update(entry.labels)
            names = set(map(self._rename, entry.labels))
            entry.labels = sorted(n for n in names if n is not None and n in (self._chosen or [n]))
        kept = [entry for entry in entries if entry.labels or multilabel or entry.problems]
        if left := len(entries) - len(kept):
            _log.info("%s: %d row(s) have none of the classes, and are left out", self._path, left)
        return kept

    def _is_remark(self, row: Row, table: Table) -> bool:
        column = table.columns["path"]
        named = row.cells[column] if column < len(row.cells) else ""
        is_marked = row.cells[0].startswith("#") and not cells.SPREADSHEET_ERROR.match(row.cells[0])
        return is_marked and not self._listed.recording(named) and (column == 0 or not named)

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

    def _entry(self, row: Row, text: dict[str, str], table: Table, decimal: str) -> Entry:
        where = f"{'line' if table.delimiter else 'row'} {row.number}"
        entry = Entry(where, self._listed.recording(text["path"]), [], text.get("subject"))
        problems = entry.problems
        if table.delimiter and any(row.cells[len(table.header) :]):
            problems.append(f"It has more cells than the header. Quote a {table.delimiter!r}.")
        if any(cell.count("\n") for cell in text.values()) or (
            table.delimiter and any(_holds_rows(cell, table) for cell in row.cells)
        ):
            problems.append("A cell runs over several lines. Look for an open quote.")
        needed = [
            "path",
            "subject",
            "split",
            "annotations",
            *(["label"] if not self._multilabel else []),
        ]
        for key in (key for key in text if cells.SPREADSHEET_ERROR.fullmatch(text[key])):
            problems.append(f"The {key} is the spreadsheet's error {text[key]}.")
        problems += [f"The {key} is empty." for key in needed if text.get(key) == ""]
        if text["path"] and not entry.path:
            problems.append(f"There is no file {text['path'][:200]!r} in {self._folder}.")
        if named := text.get("annotations"):
            entry.annotations = self._listed.annotations(named, entry.path)
            if entry.path and not entry.annotations:
                problems.append(f"There is no annotation file {named[:200]!r} in {self._folder}.")
        if split := text.get("split"):
            entry.split = _SIDES.get(split.casefold())
            problems += [f"The split is train, val or test, not {split!r}."] * (not entry.split)
        fs = _number("fs", text.get("fs"), decimal, entry)
        given = {"fs": fs, "units": text.get("units") or None}
        entry.options = {key: value for key, value in given.items() if value is not None}
        return entry


def _set_stretch(
    entry: Entry, text: dict[str, str], units: dict[str, TimeUnit], decimal: str
) -> None:
    """Times in samples stay so, until the file's rate is known."""
    entry.counts_samples = "samples" in units.values()
    if entry.counts_samples and len(set(units.values())) > 1:
        raise EcgflowError("A manifest's start and end must both be in samples, or neither.")
    times = {}
    for key, unit in units.items():
        if (value := _number(key, text.get(key), decimal, entry)) is not None:
            times[key] = value / (1 if ":" in text[key] else PER_SECOND.get(unit, 1))
    entry.start_s, entry.end_s = times.get("start_s", 0.0), times.get("end_s")
    if "duration_s" in times:
        entry.end_s = entry.start_s + times["duration_s"]
    if entry.end_s is not None and entry.end_s <= entry.start_s:
        s = "" if entry.counts_samples else " s"
        entry.problems.append(f"It ends at {entry.end_s:g}{s}, and starts at {entry.start_s:g}{s}.")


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


def _value(name: str, text: str, decimal: str, entry: Entry) -> float:
    if (value := number_in(text, decimal)) is None:
        problem = f"must be a number, not {text[:40]!r}" if text else "is empty"
        entry.problems.append(f"The {name} {problem}.")
    return math.nan if value is None else value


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
