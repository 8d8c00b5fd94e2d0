"""Feature files: `window` ids, `target` as in a batch, and `tap_<name>` for each tap.

They are ordinary .npz files, but are written a part at a time and read through a memory map.
"""

import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.utils.files import atomic, naming_a_full_disk

_VALUE = np.dtype("<f4")
_BLOCK = 1 << 20
_ZIP_HEADER = struct.Struct("<26xHH")  # It ends with the lengths of two fields that follow it.


class Features(NamedTuple):
    windows: NDArray[np.str_]
    targets: NDArray[Any]
    values: NDArray[np.float32]


class FeatureWriter:
    """An archive takes one array at a time, so the taps wait in files that vanish at a kill."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._taps: dict[str, tuple[IO[bytes], int]] = {}

    def add(self, taps: Mapping[str, Any]) -> None:
        with naming_a_full_disk(self._path):
            for tap, values in taps.items():
                if tap not in self._taps:
                    self._path.parent.mkdir(parents=True, exist_ok=True)
                    spool = tempfile.TemporaryFile(dir=self._path.parent)  # noqa: SIM115
                    self._taps[tap] = spool, values.shape[1]
                self._taps[tap][0].write(np.asarray(values).astype(_VALUE).tobytes())

    def finish(self, ids: Callable[[], Iterable[list[str]]], targets: NDArray[Any]) -> None:
        text, count = (
            np.dtype(f"<U{max(len(each) for part in ids() for each in part)}"),
            len(targets),
        )
        with atomic(self._path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
            with _new_array(archive, "window", text, (count,)) as member:
                member.writelines(np.array(part, text).tobytes() for part in ids())
            with _new_array(archive, "target", targets.dtype, targets.shape) as member:
                member.write(targets.tobytes())
            for tap, (spool, width) in self._taps.items():
                with spool, _new_array(archive, f"tap_{tap}", _VALUE, (count, width)) as member:
                    spool.seek(0)
                    shutil.copyfileobj(spool, member, _BLOCK)


@contextmanager
def _new_array(
    archive: zipfile.ZipFile, name: str, dtype: np.dtype[Any], shape: tuple[int, ...]
) -> Iterator[IO[bytes]]:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        header = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(member, header)
        yield member


def stored_taps(path: Path) -> set[str]:
    if not path.is_file():
        return set()
    with _opened(path) as archive:
        names = (name.removesuffix(".npy") for name in archive.namelist())
        return {name.removeprefix("tap_") for name in names if name.startswith("tap_")}


def open_features(path: Path, tap: str) -> Features:
    with _opened(path) as archive:
        windows, targets, values = (
            _mapped(path, archive, f"{name}.npy") for name in ("window", "target", f"tap_{tap}")
        )
    return Features(windows, np.array(targets), values)


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, KeyError, ValueError, EOFError) as error:
        raise EcgflowError(f"{path} is not as the run wrote it: {error}") from None


def _mapped(path: Path, archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    entry = archive.getinfo(name)
    with archive.open(entry) as member:
        npy.read_magic(member)
        shape, by_column, dtype = npy.read_array_header_1_0(member)
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never loaded")
        if entry.compress_type != zipfile.ZIP_STORED:
            raise ValueError("it is compressed")
        within = member.tell()
        while member.read(_BLOCK):  # At the end, zipfile compares the checksum.
            pass
    with path.open("rb") as file:
        file.seek(entry.header_offset)
        within += _ZIP_HEADER.size + sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size)))
    order: Any = "F" if by_column else "C"
    return np.asarray(np.memmap(path, dtype, "r", entry.header_offset + within, shape, order))
