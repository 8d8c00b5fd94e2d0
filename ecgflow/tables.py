"""The CSV files that ecgflow writes, which people open in spreadsheets."""

import re
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from ecgflow.files import atomic

# Text that could become a formula gets an apostrophe. So does text that looks as if it had got one.
_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r])")


def write_table(target: Path | TextIO, table: pd.DataFrame, header: bool = True) -> None:
    safe = table.rename(columns=_escaped)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(_escaped)
    with atomic(target) if isinstance(target, Path) else nullcontext(target) as destination:
        safe.to_csv(
            destination,
            index=False,
            header=header,
            lineterminator="\n",
            float_format="%.12g",
            errors="backslashreplace",
        )


def read_table(path: Path, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """All as text, and as it was before `write_table`."""
    table = pd.read_csv(path, usecols=columns, dtype=str, keep_default_na=False)
    return table.map(_unescaped)


def _escaped(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
