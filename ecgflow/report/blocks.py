"""What a page is made of. All text is plain: the template escapes it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ecgflow.utils.drawing import Plot


class Link(NamedTuple):
    text: str
    href: str


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str | Link]]
    text_columns: int = 1  # The others hold numbers.
    folded_as: str | None = None


@dataclass(frozen=True)
class Gallery:
    plots: Sequence[Plot]
    folder: Path
    folded_as: str | None = None


@dataclass(frozen=True)
class Code:
    text: str
    folded_as: str | None = None


class Cautions(NamedTuple):
    texts: Sequence[str]


Block = str | Table | Gallery | Code | Cautions  # In a paragraph, backticks mark a command.


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block]


class Headline(NamedTuple):
    label: str
    value: str
    interval: str


@dataclass(frozen=True)
class Page:
    title: str
    kind: str
    lead: list[str]
    cautions: list[str]
    sections: list[Section]
    headlines: list[Headline] = field(default_factory=list)
    split: Table | None = None
