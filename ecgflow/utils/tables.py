"""The CSV files that ecgflow writes, which people open in spreadsheets."""

import codecs
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from ecgflow.utils.files import atomic, scratch_beside

# Text that could become a formula gets an apostrophe. So does text that looks as if it had got one.
_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r])")
ROWS_AT_ONCE = 20_000


def write_table(target: Path | TextIO, table: pd.DataFrame, header: bool = True) -> None:
    if isinstance(target, Path):
        write_tables(target, [table])
    else:
        target.writelines(as_csv([table], header))


def write_tables(path: Path, tables: Iterable[pd.DataFrame]) -> None:
    """One below the other."""
    with atomic(path) as scratch:
        with scratch.open("w", encoding="utf-8", newline="") as file:
            file.writelines(as_csv(tables))
        mark_as_utf8(scratch)


def mark_as_utf8(scratch: Path) -> None:
    """Without a byte-order mark, Excel would show Müller as MÃ¼ller. Plain ASCII needs none."""
    with scratch.open("rb") as file:
        if all(block.isascii() for block in iter(lambda: file.read(1 << 20), b"")):
            return
    with scratch_beside(scratch) as marked:
        with scratch.open("rb") as source, marked.open("wb") as target:
            target.write(codecs.BOM_UTF8)
            shutil.copyfileobj(source, target)
        marked.replace(scratch)


def begins_with(path: Path, header: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(3 + len(header)).removeprefix(codecs.BOM_UTF8).startswith(header)


def as_csv(tables: Iterable[pd.DataFrame], header: bool = True) -> Iterator[str]:
    """The text of tables with the same columns, a part at a time."""
    for table in tables:
        for first in range(0, max(1, len(table)), ROWS_AT_ONCE):
            safe = table.iloc[first : first + ROWS_AT_ONCE].rename(columns=_escaped)
            for name in safe.select_dtypes(exclude=["number", "bool"]):
                safe[name] = safe[name].map(_escaped)
            text = safe.to_csv(
                index=False, header=header, lineterminator="\n", float_format="%.12g"
            )
            yield text.encode(errors="backslashreplace").decode()
            header = False


def read_table(
    path: Path, columns: Sequence[str] | None = None, numbers: Sequence[str] = ()
) -> pd.DataFrame:
    return pd.concat(read_in_parts(path, columns, numbers))


def read_in_parts(
    path: Path, columns: Sequence[str] | None = None, numbers: Sequence[str] = ()
) -> Iterator[pd.DataFrame]:
    """As it was before `write_table`. All but `numbers` is text."""
    with pd.read_csv(
        path, usecols=columns, dtype=str, keep_default_na=False, chunksize=ROWS_AT_ONCE
    ) as parts:
        for part in parts:
            if missing := [name for name in numbers if name not in part]:
                raise ValueError(f"it lacks the column(s) {', '.join(missing)}")
            part = part.replace({name: {"": "nan"} for name in numbers}) if numbers else part
            yield part.map(_unescaped).astype(dict.fromkeys(numbers, float))


def _escaped(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
