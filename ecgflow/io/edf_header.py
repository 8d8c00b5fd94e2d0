"""An EDF file's header, mended of what recorders get wrong. edfio takes only a correct one."""

import re
from pathlib import Path
from typing import NamedTuple

from ecgflow.io.limits import DamageError, check_channels, check_claim

# Offsets into the first 256 bytes, of fields that are eight long.
_SIZE, _RECORDS, _DURATION = 184, 236, 244
# What each signal has before a field, in bytes. All signals' values of one field stand together.
_LABEL, _RANGES, _SAMPLES = 0, (104, 112, 120, 128), 216


class Header(NamedTuple):
    """And what edfio does not tell.

    Attributes:
        content: The mended bytes, which are as many as the file's own.
        onset_offset: Where a data record has its time, if the file may have gaps.
        doubt: What a user should know about the number of records.
    """

    content: bytes
    sample_bytes: int
    record_bytes: int
    records: int
    onset_offset: int | None
    doubt: str | None

    def for_records(self, count: int) -> bytes:
        return self.content[:_RECORDS] + b"%-8d" % count + self.content[_RECORDS + 8 :]


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        fixed = file.read(256).replace(b"\0", b" ")
        if len(fixed) < 256 or not (fixed[:8].strip() == b"0" or fixed.startswith(b"\xffBIOSEMI")):
            raise DamageError("it does not begin with an EDF header")
        count = _whole(fixed[252:], "number of signals")
        check_channels(path, count)
        check_claim(path, size := 256 * (count + 1))
        if count < 1 or _whole(fixed[_SIZE : _SIZE + 8], "size") != size:
            raise DamageError("its header's size does not fit its number of signals")
        content = bytearray(fixed + file.read(256 * count).replace(b"\0", b" "))

    def places(before: int, width: int = 8) -> list[slice]:
        starts = (256 + before * count + width * n for n in range(count))
        return [slice(start, start + width) for start in starts]

    for place in (slice(_DURATION, _DURATION + 8), *(p for at in _RANGES for p in places(at))):
        content[place] = _plain(content[place])
    sample_bytes, sizes = 3 if fixed.startswith(b"\xff") else 2, []
    for place in places(_SAMPLES):
        content[place] = _plain(content[place])
        sizes.append(sample_bytes * _whole(content[place], "number of samples in a data record"))
    if min(sizes) < 0 or not sum(sizes):
        raise DamageError("its data records hold no samples")
    stated = _whole(fixed[_RECORDS : _RECORDS + 8].strip() or b"-1", "number of data records")
    records, doubt = _records(path, stated, (path.stat().st_size - size) // sum(sizes))
    content[_SIZE : _SIZE + 8], content[252:256] = b"%-8d" % size, b"%-4d" % count
    offset = None
    if fixed[195:197] == b"+D":
        labels = [content[place].strip()[1:] for place in places(_LABEL, 16)]
        if b"DF Annotations" not in labels:
            raise DamageError("it may have gaps, and lacks the annotations that say where")
        offset = sum(sizes[: labels.index(bytearray(b"DF Annotations"))])
    return Header(bytes(content), sample_bytes, sum(sizes), records, offset, doubt)


def _plain(field: bytes | bytearray) -> bytes:
    """With a decimal point, or none in a whole number. An unused signal's may be empty."""
    text = re.sub(rb"\.0*$", b"", bytes(field).strip().replace(b",", b"."))
    return (text or b"0").ljust(len(field))


def _whole(field: bytes | bytearray, name: str) -> int:
    try:
        return int(_plain(field))
    except ValueError:
        raise DamageError(f"its header's {name} is no whole number") from None


def _records(path: Path, stated: int, held: int) -> tuple[int, str | None]:
    """A recorder that was not stopped leaves -1, as the standard asks, or 0."""
    if not held:
        raise DamageError("it is truncated, and holds no whole data record")
    if stated < 0 or stated == held:
        return held, None
    if not stated:
        return (
            held,
            f"{path} gives its count of data records as 0. The {held:,} that it holds are read.",
        )
    if stated > held:
        return held, (
            f"{path} is cut short: it holds {held:,} whole data records of the {stated:,} in its "
            "header. Those are read."
        )
    return stated, (
        f"{path} has room for {held:,} data records, and its header counts {stated:,}. Only those "
        "are read."
    )
