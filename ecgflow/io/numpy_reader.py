"""NumPy's .npy and .npz. Nothing in them is unpickled."""

import math
import zipfile
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.io.limits import blaming, check_claim, check_memory
from ecgflow.io.source import FileReader, ReadOptions, Source
from ecgflow.io.variables import Numbers, Variables, as_variable, source_of

_LARGEST_TEXT = 1 << 20


class NumpyReader(FileReader):
    endings = (".npy", ".npz")

    def open(self, path: Path, options: ReadOptions) -> Source:
        with blaming(path, "NumPy file"):
            variables = _archive(path) if path.suffix.lower() == ".npz" else _array(path)
            return source_of(path, variables, options)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any], int]:
    """The shape, the type, and the bytes that the file should have."""
    formats = np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (
        formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
    )(file)
    return shape, dtype, file.tell() + math.prod(shape) * dtype.itemsize


def _array(path: Path) -> Variables:
    with path.open("rb") as file:
        shape, dtype, size = _header(file)
    if dtype.hasobject:
        raise EcgflowError(f"{path} holds pickled objects, which are unsafe. Save plain numbers.")
    check_claim(path, size)

    def take(field: str | None, index: tuple[Any, ...]) -> NDArray[Any]:
        # Mapped anew for each piece, so that what was read does not stay in memory.
        array = np.load(path, mmap_mode="r")
        return np.array((array[field] if field else array)[index])

    fields = {name: dtype[name] for name in dtype.names} if dtype.names else {"": dtype}
    return {
        name: Numbers(shape, partial(take, name))
        for name, own in fields.items()
        if own.kind in "iuf"
    }


def _archive(path: Path) -> Variables:
    @cache
    def load(name: str) -> NDArray[Any]:
        with blaming(path, "NumPy file"), np.load(path) as archive:
            return archive[name]

    def take(name: str, index: tuple[Any, ...]) -> NDArray[Any]:
        return load(name)[index]

    variables: dict[str, Numbers | list[str]] = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as file:
                shape, dtype, size = _header(file)
            name = member.filename.removesuffix(".npy")
            if dtype.hasobject:
                continue
            check_claim(path, size, compressed=member.compress_type != zipfile.ZIP_STORED)
            check_memory(path, size)
            if size > member.file_size:
                raise EcgflowError(
                    f"{path} is truncated: {name} has less than its header describes."
                )
            if dtype.kind in "iuf":
                variables[name] = Numbers(shape, partial(take, name))
            elif size < _LARGEST_TEXT and (text := as_variable(load(name))):
                variables[name] = text
    return variables
