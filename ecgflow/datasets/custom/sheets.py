"""The cells of a CSV file or a workbook, as the text that a person sees in them."""

import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ecgflow.errors import EcgflowError, unknown_name, warn
from ecgflow.io.limits import blaming, check_unpacked
from ecgflow.utils.text import find_encoding

_LARGEST_BYTES = 1 << 30
_MOST_COLUMNS, _MOST_ROWS = 512, 1 << 20  # Of a workbook. The rows are Excel's own limit.
_TOP_CHARACTERS = 1 << 16


class Row(NamedTuple):
    number: int
    cells: list[str]


class Sheet(NamedTuple):
    """One way to read a file: a workbook's sheet, or a text with one delimiter."""

    name: str | None
    delimiter: str | None
    rows: Iterator[Row]


def read_sheets(path: Path, sheet: str | None, encoding: str | None) -> list[Sheet]:
    if not path.is_file():
        raise EcgflowError(f"There is no manifest file {path}.")
    _check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise EcgflowError(f"{path} is an old or a locked workbook. Save it as .xlsx or as CSV.")
    if start == b"PK\x03\x04":
        with blaming(path, "xlsx workbook"):
            return _workbook(path, sheet)
    text = _decoded(path, encoding)
    marks = [mark for mark in ",;\t|" if mark in text[:_TOP_CHARACTERS]] or [","]
    return [Sheet(None, mark, _text_rows(text, mark, path)) for mark in marks]


def _check_size(path: Path, size: int) -> None:
    if size > _LARGEST_BYTES:
        raise EcgflowError(f"{path} holds {size:,} bytes. A manifest's limit is 1 GiB.")


def _decoded(path: Path, encoding: str | None) -> str:
    used = encoding or find_encoding(path, _LARGEST_BYTES)
    try:
        text = path.read_bytes().decode(used)
    except (LookupError, ValueError):
        raise EcgflowError(
            f"{path} is not text in {used}. Save it as UTF-8, or give its --encoding."
        ) from None
    if "\0" in text:
        raise EcgflowError(f"{path} is not text: it holds zero bytes. Save it as CSV or .xlsx.")
    if not encoding and not used.startswith("utf"):
        example = re.findall(r"\w{0,20}[^\0-\x7f]\w{0,20}", text)[:1]
        warn(
            f"{path} is not UTF-8, and is read as {used}, which gives {''.join(example)!r}. If "
            "that is wrong, give data.dataset_options.encoding, such as cp1250."
        )
    return re.sub(r"\r+\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def _text_rows(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    reader, number = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if any(cells := [_clean(cell) for cell in cells]):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise EcgflowError(f"Line {number} of {path} may have an open quote: {error}.") from None


def _clean(text: str) -> str:
    """Without what cannot be seen, which would make two people of one."""
    text = unicodedata.normalize("NFC", text.replace("\u200b", "").replace("\xa0", " ")).strip()
    kept_as_text = re.fullmatch(r'="([^"]*)"', text)  # How people keep 007 from Excel.
    return kept_as_text[1] if kept_as_text else text


def _workbook(path: Path, wanted: str | None) -> list[Sheet]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        _check_size(path, size := sum(member.file_size for member in archive.infolist()))
        check_unpacked(path, size)
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if wanted is not None and wanted not in book.sheetnames:
            raise EcgflowError(f"In {path}: {unknown_name('sheet', wanted, book.sheetnames)}")
        return [
            Sheet(sheet.title, None, iter(list(_sheet_rows(sheet, path))))
            for sheet in book.worksheets
            if sheet.title == wanted or (wanted is None and sheet.sheet_state == "visible")
        ]


def _sheet_rows(sheet: Any, path: Path) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs write wrong ones.
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _MOST_ROWS:
            raise EcgflowError(f"{path} has a row past the limit of {_MOST_ROWS:,}.")
        if any(cells := [_clean(_shown(cell)) for cell in row[:_MOST_COLUMNS]]):
            yield Row(number, cells)


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float) and float(value).is_integer():
        # The number 7 in the format 000 is what its owner knows as 007.
        zeros = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(zeros[0]) if zeros else 0)
    # Excel takes a typed 1:30 for hours. It goes on showing, and saves as CSV, what was typed.
    if isinstance(value, datetime.time) and re.match(r"h?h:mm(;|$)", cell.number_format.lower()):
        return f"{value.hour}:{value.minute:02}"
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)
