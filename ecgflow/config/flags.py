"""Command-line flags that reach into the config's lists by name.

jsonargparse can only replace a list or extend it. With these, `--data.pipeline.cwt.wavelet bump`
and `--heads.svm.C 10` change one option of one item.
"""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ecgflow.config.sources import read_value
from ecgflow.errors import EcgflowError, unknown_name
from ecgflow.utils.components import entry_as_mapping

_LISTS = {"data.pipeline": "transform", "heads": "head"}


class ItemFlag(NamedTuple):
    key: str
    item: str
    option: str
    value: Any

    def applied_to(self, entries: Sequence[Any] | None) -> list[dict[str, Any]]:
        items = [entry_as_mapping(_LISTS[self.key], entry) for entry in entries or []]
        names = [str(item.get("label") or item["name"]) for item in items]
        if self.item not in names:
            raise unknown_name(f"item of {self.key}", self.item, names)
        if names.count(self.item) > 1:
            raise EcgflowError(f"{self.key} has {self.item!r} twice. Change it in the config file.")
        items[names.index(self.item)][self.option] = self.value
        return items


def as_flags(overrides: Mapping[str, Any]) -> list[str]:
    """Dotted keys and their values, as they would be typed."""
    return [f"--{key}={_as_text(value)}" for key, value in overrides.items()]


def _as_text(value: Any) -> str:
    if isinstance(value, str | Path):
        return os.fspath(value)
    # NumPy's numbers and arrays have `tolist`.
    return json.dumps(value, default=lambda v: v.tolist() if hasattr(v, "tolist") else str(v))


def flag_value(flags: Sequence[str], key: str) -> str | None:
    """The text after the last flag of this key."""
    found = None
    for word, following in zip(flags, [*flags[1:], None], strict=False):
        flag, equals, attached = word.partition("=")
        if flag == f"--{key}":
            found = attached if equals else following
    return found


def separate_trainer_flags(flags: Sequence[str]) -> tuple[list[str], list[str]]:
    """The other flags, and those of the section `trainer`, each with its value."""
    parts: tuple[list[str], list[str]] = ([], [])
    is_trainers = False
    for word in flags:
        if word.startswith("--"):
            is_trainers = word.partition("=")[0].partition(".")[0] == "--trainer"
        parts[is_trainers].append(word)
    return parts


def separate_item_flags(flags: Sequence[str]) -> tuple[list[str], list[ItemFlag]]:
    """The flags for jsonargparse, and those for list items."""
    others, item_flags = [], []
    words = iter(flags)
    for word in words:
        key = next((key for key in _LISTS if word.startswith(f"--{key}.")), None)
        if key is None:
            others.append(word)
            continue
        flag, equals, attached = word.partition("=")
        item, _, option = flag.removeprefix(f"--{key}.").rpartition(".")
        value = attached if equals else next(words, None)
        if not item or value is None:
            raise EcgflowError(f"Write {flag} as --{key}.NAME.OPTION VALUE.")
        item_flags.append(ItemFlag(key, item, option, read_value(value)))
    return others, item_flags
