"""CSV, TSV and other text."""

import itertools
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.io.leads import names_a_note, names_something_else
from ecgflow.io.source import Channel, FileReader, ReadOptions, Source
from ecgflow.io.spool import Spool
from ecgflow.io.tables import cells, labchart
from ecgflow.io.tables.layout import Layout, find_layout
from ecgflow.io.tables.programs import with_plain_preamble
from ecgflow.io.tables.rows import RowParser
from ecgflow.io.tables.text import text_pieces
from ecgflow.io.timing import Timing, timing_of

_ENDINGS = (".csv", ".tsv", ".txt", ".tab", ".asc")
_HEAD_LINES = 2000
_START = re.compile(
    r"\W*(?:(?:recording[ _])?start(?:ed)?|recorded)(?:[ _]?(?:date|time|at))*\W+(\d.*?)[\s\",;]*",
    re.IGNORECASE,
)


class TableReader(FileReader):
    endings = (*_ENDINGS, *(f"{ending}.gz" for ending in _ENDINGS))

    def open(self, path: Path, options: ReadOptions) -> Source:
        pieces = text_pieces(path)
        first = next(pieces, [])
        if not any(line.strip() for line in first):
            raise EcgflowError(f"{path} is empty.")
        pieces = itertools.chain([first], pieces)
        if not labchart.starts_block(first[0]):
            return table_source(path, pieces, options)
        blocks = [table_source(path, own, options, line) for line, own in labchart.blocks(pieces)]
        return labchart.joined(blocks, options.fs)


def table_source(
    path: Path, pieces: Iterator[list[str]], options: ReadOptions, skipped: int = 0
) -> Source:
    """`pieces` are the lines, many at a time. `skipped` lines of the file come before them."""
    first = next(pieces)
    while len(first) < _HEAD_LINES and (more := next(pieces, None)) is not None:
        first = first + more
    head, start = with_plain_preamble(first[:_HEAD_LINES])
    layout = find_layout(head, options.decimal, path)
    heading = layout.heading
    names = [heading.names[column] for column in layout.signals]
    if len(names) == 1:
        names = [heading.stated.get("lead", names[0])]
    needed = [not names_something_else(name or "") for name in names]
    if not any(needed):  # One of them may be an ECG under another name.
        needed = [not names_a_note(name or "") for name in names]
    body = itertools.chain([first[layout.start :]], pieces)
    signals, times = _spooled(RowParser(layout, needed, path), layout, body, skipped)
    if signals.rows < 2:
        raise EcgflowError(f"{path} holds no signal: a table needs a row for each sample.")

    timing = Timing(heading.fs, (), Source.why_no_rate)
    if times.rows:
        expected = heading.fs or options.fs
        timing = timing_of(
            lambda a, b: times.read(a, b)[:, 0], times.rows, layout.seconds_per, expected, path
        )
    channels = [
        Channel(name, heading.units[n] or heading.stated.get("unit"), timing.fs, signals.rows)
        for name, n in zip(names, layout.signals, strict=True)
    ]

    def read(numbers: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        return signals.read(start, stop).T[list(numbers)]

    start = start or _start(head, layout)
    source = Source(path, channels, read, why_no_rate=timing.why_no_rate, start=start)
    return source.with_gaps(timing.gaps)


def _start(lines: list[str], layout: Layout) -> datetime | None:
    """The first row's date and time, or else those that a line above the rows states."""
    row = cells.split(lines[layout.start], layout.delimiter)
    own = row[layout.time :][:1] if layout.time is not None else []
    stated = (_START.fullmatch(line.strip()) for line in lines[: layout.start])
    return next(filter(None, map(cells.moment, [*own, *(m[1] for m in stated if m)])), None)


def _spooled(
    parser: RowParser, layout: Layout, blocks: Iterator[list[str]], skipped: int
) -> tuple[Spool, Spool]:
    count, line = len(layout.signals), skipped + layout.start + 1
    signals, times = Spool(count, np.float32), Spool(1, np.float64)
    for lines in blocks:
        values = parser.parse(lines, line)
        signals.append(values[:, :count])
        if layout.time is not None:
            times.append(values[:, count:])
        line += len(lines)
    parser.finish()
    return signals, times
