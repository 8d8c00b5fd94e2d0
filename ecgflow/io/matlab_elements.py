"""Checking a MATLAB file of version 5 to 7. SciPy trusts its tags, and a bad one can crash it."""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

from ecgflow.io.limits import DamageError, check_claim, check_unpacked

_ARRAY, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# Flags, shape, name and values, for each class of array that holds no other arrays.
_PARTS = {4: 4, 5: 6, **dict.fromkeys(range(6, 16), 4)}
_IS_COMPLEX = 0x800
_BLOCK = 1 << 14


def check_elements(path: Path) -> bool:
    """Whether any variable is compressed. Damage raises DamageError."""
    with path.open("rb") as file:
        order, compressed = "<" if file.read(128).endswith(b"IM") else ">", False
        unpacked = 0
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            check_claim(path, end := file.tell() + size)
            if kind == _COMPRESSED:
                compressed = True
                unpacked = _unpacked(path, file, end, unpacked)
            else:
                _check_array(file, order, end)
            file.seek(end)
    return compressed


def _unpacked(path: Path, file: BinaryIO, end: int, size: int) -> int:
    """`size` and that of this variable, whose checksum is checked on the way."""
    inflater = zlib.decompressobj()
    while block := file.read(min(_BLOCK, end - file.tell())):
        check_unpacked(path, size := size + len(inflater.decompress(block)))
    return size


def _check_array(file: BinaryIO, order: str, end: int) -> None:
    kinds: list[int] = []
    flags = 0
    while (start := file.tell()) + 8 <= end:
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if kind >> 16:  # Up to four bytes are packed into the tag itself.
            kind, size = kind & 0xFFFF, 0
        if kind not in {*_PLAIN_TYPES, _ARRAY} or start + 8 + size > end:
            raise DamageError(f"it is damaged at byte {start:,}")
        if not kinds:
            (flags,) = struct.unpack(f"{order}I", file.read(4))
        elif kind == _ARRAY:
            _check_array(file, order, start + 8 + size)
        kinds.append(kind)
        file.seek(start + 8 + size + -size % 8)
    due = _PARTS.get(flags & 0xFF)
    if due and (_ARRAY in kinds or len(kinds) < due + bool(flags & _IS_COMPLEX)):
        raise DamageError(f"an array that ends at byte {end:,} lacks its values")
