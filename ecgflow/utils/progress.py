"""Showing how far a long loop has come."""

import logging
import time
from collections.abc import Collection, Iterator
from typing import TypeVar

from tqdm import tqdm

_log = logging.getLogger(__name__)
_Item = TypeVar("_Item")
_LINE_EVERY_S = 10


def progress(items: Collection[_Item], doing: str, unit: str) -> Iterator[_Item]:
    """A bar in a terminal, and elsewhere a line now and then. A short loop shows nothing."""
    due = time.monotonic() + _LINE_EVERY_S
    with tqdm(items, doing, leave=False, unit=unit, disable=None, delay=0.5) as bar:
        for done, item in enumerate(bar):
            if bar.disable and time.monotonic() >= due:
                _log.info("%s: %d of %d %ss", doing, done, len(items), unit)
                due = time.monotonic() + _LINE_EVERY_S
            yield item
