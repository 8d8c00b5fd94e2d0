"""What is refused as no real config, before it is built. A few aliases can stand for billions."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from ecgflow.errors import EcgflowError
from ecgflow.utils.text import read_text

_LARGEST_BYTES = 1 << 22
_DEEPEST, _MOST_VALUES = 32, 200_000
_CHARACTERS_A_VALUE = 100  # A long text counts as several.


def check_size(size: int, what: object) -> None:
    if size > _LARGEST_BYTES:
        raise EcgflowError(f"{what} is over {_LARGEST_BYTES >> 20} MiB, which is a config's limit.")


def check_yaml(text: str, what: object) -> None:
    """Text that is no YAML passes, and is reported by whoever loads it."""
    check_size(len(text), what)
    # The values and the depth of each collection that is open, and of each that has an anchor.
    opened: list[tuple[str | None, int, int]] = []
    anchors: dict[str | None, tuple[int, int]] = {}
    count = deepest = 0
    with suppress(yaml.YAMLError):
        for event in yaml.parse(text, yaml.SafeLoader):
            if isinstance(event, yaml.CollectionStartEvent):
                opened.append((event.anchor, count, deepest))
                count, deepest = count + 1, len(opened)
            elif isinstance(event, yaml.CollectionEndEvent):
                anchor, before, outside = opened.pop()
                anchors[anchor], deepest = (
                    (count - before, deepest - len(opened)),
                    max(deepest, outside),
                )
            elif isinstance(event, yaml.ScalarEvent):
                anchors[event.anchor] = (size := 1 + len(event.value) // _CHARACTERS_A_VALUE, 0)
                count += size
            elif isinstance(event, yaml.AliasEvent):
                if any(anchor == event.anchor for anchor, *_ in opened):
                    raise EcgflowError(
                        f"In {what}, the alias *{event.anchor} holds itself. Remove it."
                    )
                size, depth = anchors.get(event.anchor, (1, 0))
                count, deepest = count + size, max(deepest, len(opened) + depth)
            if deepest > _DEEPEST:
                raise EcgflowError(f"{what} is nested too deeply. The limit is {_DEEPEST} levels.")
            if count > _MOST_VALUES:
                raise EcgflowError(
                    f"{what} has too many values, with its aliases written out. The limit is "
                    f"{_MOST_VALUES:,}."
                )


def check_texts(value: Any) -> None:
    """jsonargparse reads any text as YAML, and any file that a text names as a config."""
    if isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            check_texts(inner)
    elif isinstance(value, str):
        check_yaml(value, f"The value {value[:30]!r}")
        with suppress(OSError):
            if value.endswith((".yaml", ".yml")) and (file := Path(value)).is_file():
                check_size(file.stat().st_size, file)
                check_yaml(read_text(file), file)
