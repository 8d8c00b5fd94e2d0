"""CSV, TSV and other text."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.io.leads import names_something_else
from ecgflow.io.source import Channel, FileReader, ReadOptions, Source
from ecgflow.io.spool import Spool
from ecgflow.io.tables import cells
from ecgflow.io.tables.layout import Layout, find_layout
from ecgflow.io.tables.programs import with_plain_preamble
from ecgflow.io.tables.rows import RowParser
from ecgflow.io.timing import Timing, timing_of
from ecgflow.utils.text import find_encoding

_BLOCK_CHARACTERS = 1 << 20  # Also the longest line.
_HEAD_LINES = 2000
_START = re.compile(
    r"\W*(?:(?:recording[ _])?start(?:ed)?|recorded)(?:[ _]?(?:date|time|at))*\W+(\d.*?)[\s\",;]*",
    re.IGNORECASE,
)


class TableReader(FileReader):
    endings = (".csv", ".tsv", ".txt", ".tab", ".asc")

    def open(self, path: Path, options: ReadOptions) -> Source:
        blocks = _blocks(path)
        first = next(blocks, [])
        if not any(line.strip() for line in first):
            raise EcgflowError(f"{path} is empty.")
        head = with_plain_preamble(first[:_HEAD_LINES])
        layout = find_layout(head, options.decimal, path)
        heading = layout.heading
        names = [heading.names[column] for column in layout.signals]
        if len(names) == 1:
            names = [heading.stated.get("lead", names[0])]
        parser = RowParser(layout, [not names_something_else(name or "") for name in names], path)
        signals, times = _spooled(parser, layout, itertools.chain([first[layout.start :]], blocks))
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

        start = _start(head, layout)
        source = Source(path, channels, read, why_no_rate=timing.why_no_rate, start=start)
        return source.with_gaps(timing.gaps)


def _start(lines: list[str], layout: Layout) -> datetime | None:
    """The first row's date and time, or else those that a line above the rows states."""
    row = cells.split(lines[layout.start], layout.delimiter)
    own = row[layout.time :][:1] if layout.time is not None else []
    stated = (_START.fullmatch(line.strip()) for line in lines[: layout.start])
    return next(filter(None, map(cells.moment, [*own, *(m[1] for m in stated if m)])), None)


def _spooled(parser: RowParser, layout: Layout, blocks: Iterator[list[str]]) -> tuple[Spool, Spool]:
    count, line = len(layout.signals), layout.start + 1
    signals, times = Spool(count, np.float32), Spool(1, np.float64)
    for lines in blocks:
        values = parser.parse(lines, line)
        signals.append(values[:, :count])
        if layout.time is not None:
            times.append(values[:, count:])
        line += len(lines)
    parser.finish()
    return signals, times


def _blocks(path: Path) -> Iterator[list[str]]:
    # A character that cannot be decoded matters only in a number, where it is an error.
    with path.open(encoding=find_encoding(path), errors="replace") as file:
        while text := file.read(_BLOCK_CHARACTERS):
            text += (rest := file.readline(_BLOCK_CHARACTERS))
            if len(rest) == _BLOCK_CHARACTERS:
                raise EcgflowError(
                    f"{path} has a line of over {_BLOCK_CHARACTERS:,} characters. A table must "
                    "have a row for each sample."
                )
            if "\0" in text:
                raise EcgflowError(f"{path} is not text, or is damaged: it holds zero bytes.")
            text = unicodedata.normalize("NFKC", text)  # Such as full-width digits.
            text = text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
            # A second byte-order mark, and the end mark of DOS.
            yield text.replace("\ufeff", "").replace("\x1a", "").removesuffix("\n").split("\n")
