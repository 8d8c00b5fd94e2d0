"""The columns of a manifest that hold the numbers of a regression."""

from collections.abc import Sequence
from pathlib import Path

from ecgflow.datasets.custom.columns import Table, plain_name
from ecgflow.datasets.custom.entries import number_in
from ecgflow.errors import EcgflowError, abridged, unknown_name, warn


def target_columns(table: Table, asked: Sequence[str] | None, path: Path) -> dict[str, int]:
    """Those that are asked for, or else `label`, or else the only other column of numbers."""
    names = [plain_name(cell) for cell in table.header]
    for name in asked or ():
        if names.count(plain_name(name)) != 1:
            raise EcgflowError(f"In {path}: {unknown_name('column', name, table.header)}")
    if asked:
        return {name: names.index(plain_name(name)) for name in asked}
    if "label" in table.columns:
        return {table.header[table.columns["label"]]: table.columns["label"]}
    others = [n for n, name in enumerate(names) if name and n not in table.columns.values()]
    numeric = [n for n in others if _is_mostly_numbers(table, n)] if others[1:] else others
    if len(numeric) != 1:
        headers = [table.header[number] for number in numeric or others]
        raise EcgflowError(
            f"{path} has no column label, but {abridged(headers, 12) or 'no other either'}. Name "
            "those to estimate, as in --data.dataset_options.targets '[age]'."
        )
    if others[1:]:
        warn(
            f"The target is taken to be {table.header[numeric[0]]}, the only column of numbers. "
            "data.dataset_options.targets names it, or another."
        )
    return {table.header[numeric[0]]: numeric[0]}


def _is_mostly_numbers(table: Table, column: int) -> bool:
    own = [row.cells[column] for row in table.rows if column < len(row.cells)]
    return (
        sum(any(number_in(cell, mark) is not None for mark in ".,") for cell in own)
        > len(table.rows) / 2
    )
