"""A table's file as lines of text, whether it is packed or not."""

import gzip
import io
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ecgflow.errors import EcgflowError
from ecgflow.io.limits import blaming, check_unpacked
from ecgflow.utils.text import encoding_of

_BLOCK_CHARACTERS = 1 << 20  # Also the longest line.


def opened_text(path: Path) -> IO[str]:
    """A character that cannot be decoded matters only in a number, where it is an error."""
    opener: Any = gzip.open if _is_packed(path) else open
    with opener(path, "rb") as file:
        top = file.read(_BLOCK_CHARACTERS)
    encoding = encoding_of(top, is_whole=len(top) < _BLOCK_CHARACTERS)
    return io.TextIOWrapper(opener(path, "rb"), encoding, "replace")


def text_pieces(path: Path) -> Iterator[list[str]]:
    """The lines, many at a time."""
    if _is_packed(path):
        _check_packed(path)
    with opened_text(path) as file:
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


def _is_packed(path: Path) -> bool:
    """By its content, since browsers unpack a download and leave its name."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _check_packed(path: Path) -> None:
    """Unpacking is quick beside parsing, and finds damage before any of that."""
    with blaming(path, "gzip file"), gzip.open(path) as file:
        while file.read(1 << 24):
            check_unpacked(path, file.tell())
