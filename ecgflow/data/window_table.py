"""Tables with a row for each window. Their text is categorical, so a row takes some 25 bytes.

A window's id would take 100 more, and is made only when it is needed.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.utils.tables import ROWS_AT_ONCE

_OF_A_SIGNAL = ["record", "subject", "label", "lead"]
_COUNTED = ["record", "subject", "label", "split"]


def window_table(signals: pd.DataFrame, starts: NDArray[np.int64]) -> pd.DataFrame:
    """Each signal's row, repeated for each of its windows."""
    counts = signals["windows"].to_numpy()
    columns = {name: pd.Categorical(signals[name]).repeat(counts) for name in _OF_A_SIGNAL}
    return pd.DataFrame(columns | {"start": starts}, copy=False)


def with_ids(windows: pd.DataFrame) -> pd.DataFrame:
    """The rows as plain text, with the column `window` in front."""
    rows = plain(windows)
    parts = zip(rows["record"], rows["lead"], rows["start"], strict=True)
    rows.insert(0, "window", pd.Series([f"{r}:{n}:{at}" for r, n, at in parts], rows.index, str))
    return rows


def in_parts_with_ids(windows: pd.DataFrame) -> Iterator[pd.DataFrame]:
    for first in range(0, len(windows), ROWS_AT_ONCE):
        yield with_ids(windows.iloc[first : first + ROWS_AT_ONCE])


def plain(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(dict.fromkeys(table.select_dtypes("category"), object))


def tally(windows: pd.DataFrame) -> pd.DataFrame:
    """How many `windows` each record has of each label on each side. Tallies add up by rows."""
    return plain(windows.groupby(_COUNTED, observed=True).size().reset_index(name="windows"))
