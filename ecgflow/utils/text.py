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
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]


def read_text(path: Path) -> str:
    """UTF-8, or what a byte-order mark declares, with every line ending as a line feed."""
    content = path.read_bytes()
    try:
        text = content.decode(_declared(content) or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise EcgflowError(f"{path} is not UTF-8 text at line {line}. Save it as UTF-8.") from None
    if "\0" in text:
        raise EcgflowError(f"{path} is not UTF-8 text: it holds zero bytes. Save it as UTF-8.")
    return re.sub(r"\r+\n?", "\n", text)


def find_encoding(path: Path, sample_bytes: int = 1 << 20) -> str:
    with path.open("rb") as file:
        content = file.read(min(sample_bytes, path.stat().st_size + 1))
    return encoding_of(content, is_whole=len(content) < sample_bytes)


def encoding_of(content: bytes, is_whole: bool) -> str:
    """Anything but a UTF is the likeliest code page of Windows, which no file declares."""
    if declared := _declared(content):
        return declared
    # Without its mark, UTF-16 shows in the zero half of every ASCII character.
    for encoding, halves in (("utf-16-le", content[1::2]), ("utf-16-be", content[::2])):
        if halves.count(0) > len(content) / 4 > content.count(0) - halves.count(0):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(content, is_whole)
    except UnicodeDecodeError:
        beyond_ascii = re.sub(r"[\0-\x7f]", "", content.decode(errors="replace"))
        # Otherwise it is UTF-8 with a damaged byte, which no code page would mend.
        if beyond_ascii.count("\N{REPLACEMENT CHARACTER}") > len(beyond_ascii) / 4:
            return _code_page(content)
    return "utf-8-sig"


def _declared(content: bytes) -> str | None:
    return next((name for mark, name in _MARKS if content.startswith(mark)), None)


def _code_page(content: bytes) -> str:
    """Western words have an accent here and there. Other scripts have little else."""
    if not re.search(rb"[\x80-\xff]{4}", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[\x80-\xff][\x40-\x7b\x80-\xff]*", content)[:2000])
    best = from_bytes(words, cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best else "cp1252"


def decoded_again(field: str) -> str:
    """A library took each byte for a character. They are UTF-8, perhaps cut off, or Latin-1."""
    content = field.encode("latin-1", "replace").strip(b" ")
    whole = content.decode(errors="ignore")
    is_utf8 = content.startswith(whole.encode()) and (not whole.isascii() or content.isascii())
    return whole if is_utf8 else content.decode("latin-1")
