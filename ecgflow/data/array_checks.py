"""A user's arrays as windows, labels and subjects, or an error that says what is wrong."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, abridged

_SHAPES = "[windows, leads, samples] or [windows, samples]"


class Labels(NamedTuple):
    classes: NDArray[Any]  # As they were given.
    targets: NDArray[Any]  # Class numbers [window], or else a value [window, output].


def checked_windows(x: Any) -> NDArray[np.float32]:
    """[window, lead, sample]."""
    x = _from_torch(x)
    try:
        if np.iscomplexobj(x):
            raise TypeError("they are complex")
        with np.errstate(over="ignore"):
            windows = np.asarray(x, np.float32)
    except (ValueError, TypeError) as error:
        rows = x if isinstance(x, list | tuple | np.ndarray | pd.Series) else []
        shapes = {np.asarray(row, object).shape for row in rows}
        if len(shapes) > 1:
            raise EcgflowError(
                f"The windows of x must have one length, but have the shapes "
                f"{abridged(map(str, sorted(shapes)))}. Cut or pad them."
            ) from None
        if isinstance(x, np.ndarray | pd.Series) and x.dtype == object and shapes - {()}:
            return checked_windows(list(x))
        raise EcgflowError(f"x must hold real numbers {_SHAPES}, but does not: {error}") from None
    given = windows.shape
    if windows.ndim not in (2, 3) or not windows.size:
        raise EcgflowError(f"x must have the shape {_SHAPES}, but has {given}.")
    windows = windows[:, None] if windows.ndim == 2 else windows
    if windows.shape[1] > windows.shape[2] or windows.shape[2] < 2:
        hint = " If samples come before leads, pass x.transpose(0, 2, 1)." * (len(given) == 3)
        raise EcgflowError(f"x must have the shape {_SHAPES}, but has {given}.{hint}")
    # A sum needs no second array of that size.
    if len(bad := np.flatnonzero(~np.isfinite(windows.sum((1, 2), dtype=float)))):
        raise EcgflowError(
            f"x must hold finite numbers, but {len(bad)} of its {len(windows)} windows have NaN or "
            f"infinity: row(s) {abridged(map(str, bad))}. Fill the gaps, or leave those rows out."
        )
    return windows


def checked_labels(y: Any, windows: int) -> Labels:
    """One label for each window, a collection of them, or a column of 0 and 1 for each class."""
    y = _from_torch(y)
    _require_length("y", y, windows)
    names = np.array(y.columns) if isinstance(y, pd.DataFrame) else None
    rows = y.to_numpy() if isinstance(y, pd.DataFrame | pd.Series) else y
    if all(_is_collection(row) for row in rows) and not _is_table_of_numbers(rows):
        classes = _classes([label for row in rows for label in row])
        return Labels(classes, np.array([np.isin(classes, list(row)) for row in rows], np.int64))
    table = np.asarray(rows, object)
    if table.ndim == 2 and table.shape[1] > 1:
        if not np.isin(table, (0, 1)).all():
            raise EcgflowError(
                f"y has the shape {table.shape}, so it must hold 0 or 1 for each class, but has "
                "other values. For one class a window, give it the shape [windows]."
            )
        return Labels(np.arange(table.shape[1]) if names is None else names, table.astype(np.int64))
    if table.size != windows or any(_is_collection(label) for label in table.flat):
        raise EcgflowError(
            f"y must have the shape [windows] or [windows, classes], not {table.shape}."
        )
    classes = _classes(table.ravel().tolist())
    return Labels(classes, pd.Index(classes).get_indexer(table.ravel()).astype(np.int64))


def checked_numbers(y: Any, windows: int) -> Labels:
    """One number for each window, or a column of them for each target."""
    y = _from_torch(y)
    _require_length("y", y, windows)
    given = np.asarray(y, object)
    if given.ndim > 2 or not given.size or any(_is_collection(each) for each in given.flat):
        raise EcgflowError(
            f"y must have the shape [windows] or [windows, targets], not {given.shape}."
        )
    table = pd.DataFrame(given.reshape(windows, -1))
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if len(bad := np.flatnonzero(~np.isfinite(values).all(1))):
        raise EcgflowError(
            f"y must hold finite numbers, but has {given[bad[0]]!r} and the like in row(s) "
            f"{abridged(map(str, bad))}."
        )
    named = list(y.columns) if isinstance(y, pd.DataFrame) else [getattr(y, "name", None) or "y"]
    numbered = [f"y{number + 1}" for number in table.columns]
    return Labels(np.array(named if len(named) == len(numbered) else numbered, str), values)


def checked_subjects(subjects: Any, windows: int) -> list[str]:
    subjects = _from_torch(subjects)
    _require_length("subjects", subjects, windows)
    people = np.asarray(subjects, object)
    if people.size != windows:
        raise EcgflowError(f"subjects must have the shape [windows], but has {people.shape}.")
    _require_values("subjects", people.ravel())
    return [str(person) for person in people.ravel()]


def _classes(labels: list[Any]) -> NDArray[Any]:
    _require_values("y", np.array(labels, object))
    try:
        classes = np.array(sorted(set(labels)))
    except TypeError:
        kinds = sorted({type(label).__name__ for label in labels})
        raise EcgflowError(
            f"y must hold labels of one type, but mixes {' and '.join(kinds)}."
        ) from None
    if classes.dtype.kind == "f" and (classes % 1).any():
        raise EcgflowError(
            f"y must hold classes, but has fractions such as {classes[classes % 1 > 0][0]}. "
            'For numbers, give task="regression", or use ECGRegressor.'
        )
    return classes


def _require_values(name: str, values: NDArray[Any]) -> None:
    if len(missing := np.flatnonzero(pd.Series(values).fillna("").to_numpy() == "")):
        raise EcgflowError(
            f"{name} must have a value for each window, but {len(missing)} are NaN, None or empty: "
            f"at {abridged(map(str, missing))}."
        )


def _require_length(name: str, values: Any, windows: int) -> None:
    if not _is_collection(values) or isinstance(values, set | dict):
        raise EcgflowError(f"{name} must be an array or a list, but is {type(values).__name__}.")
    if len(values) != windows:
        raise EcgflowError(
            f"{name} must have one entry for each of the {windows} windows of x, but has "
            f"{len(values)}."
        )


def _is_collection(value: Any) -> bool:
    is_scalar = isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Collection) and not is_scalar


def _is_table_of_numbers(rows: Any) -> bool:
    """An array or equally long lists of numbers are a table, and no collections of labels."""
    if isinstance(rows, np.ndarray) and rows.ndim > 1:
        return True
    are_sequences = not any(isinstance(row, set | frozenset) for row in rows)
    has_text = any(isinstance(label, str) for row in rows for label in row)
    return are_sequences and not has_text and len({len(row) for row in rows}) == 1


def _from_torch(values: Any) -> Any:
    return values.detach().cpu().numpy() if hasattr(values, "detach") else values
