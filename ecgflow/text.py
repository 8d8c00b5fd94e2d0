"""Decoding the text files that people write."""

import codecs
import re
from pathlib import Path

from ecgflow.errors import EcgflowError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """UTF-8, or what a byte-order mark declares, with every line ending as a line feed."""
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise EcgflowError(f"{path} is not UTF-8 text at line {line}. Save it as UTF-8.") from None
    if "\0" in text:
        raise EcgflowError(f"{path} is not UTF-8 text: it holds zero bytes. Save it as UTF-8.")
    return re.sub(r"\r+\n?", "\n", text)
