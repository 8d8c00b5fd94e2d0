"""HDF5 files, which those of MATLAB 7.3 are too, through h5py."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.io.limits import MOST_CHANNELS, blaming, check_unpacked
from ecgflow.io.source import FileReader, ReadOptions, Source
from ecgflow.io.variables import Numbers, as_variable, source_of

_DEEPEST_GROUP, _MOST_ITEMS = 6, 100_000
_Found = Iterator[tuple[str, Numbers | list[str]]]


class Hdf5Reader(FileReader):
    endings = (".h5", ".hdf5", ".hdf")

    def open(self, path: Path, options: ReadOptions) -> Source:
        with blaming(path, "HDF5 file"):
            return source_of(path, dict(hdf5_variables(path, "HDF5 file")), options)


def hdf5_variables(path: Path, kind: str) -> _Found:
    """The dataset recording/ecg is recording.ecg, and its attribute fs is recording.ecg.fs."""
    import h5py

    def take(name: str, field: str | None, index: tuple[Any, ...]) -> NDArray[Any]:
        with blaming(path, kind), h5py.File(path, locking=False) as file:
            return (file[name].fields(field) if field else file[name])[index]

    def of_dataset(item: Any, name: str) -> _Found:
        _check_storage(path, item)
        if texts := _texts(item):
            yield name, texts
        elif not _is_text(item):
            for field in item.dtype.names or [None]:
                if (item.dtype[field] if field else item.dtype).kind in "iuf":
                    own = f"{name}.{field}" if field else name
                    yield own, Numbers(item.shape, partial(take, item.name, field))

    def walk(group: Any, prefix: str, seen: set[object]) -> _Found:
        yield from _attributes(group, prefix)
        for key in group:
            # A link could lead to any other file.
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            if (item := group[key]).id in seen:
                continue
            seen.add(item.id)
            if len(seen) > _MOST_ITEMS:
                raise EcgflowError(f"{path} has over {_MOST_ITEMS:,} items, which is the limit.")
            if isinstance(item, h5py.Group):
                if prefix.count(".") < _DEEPEST_GROUP:
                    yield from walk(item, f"{prefix}{key}.", seen)
            elif isinstance(item, h5py.Dataset) and item.size and "MATLAB_empty" not in item.attrs:
                yield from of_dataset(item, prefix + key)
                yield from _attributes(item, f"{prefix}{key}.")

    with h5py.File(path, locking=False) as file:
        yield from walk(file, "", set())


def _attributes(item: Any, prefix: str) -> _Found:
    """Texts and single numbers, so that none can pass for a signal."""
    for key in item.attrs:
        with suppress(OSError, TypeError, ValueError):  # Of a type that NumPy does not have.
            value = np.asarray(item.attrs[key])
            if value.dtype.kind in "OS":
                texts = (own.decode() if isinstance(own, bytes) else own for own in value.flat)
                value = np.array([text for text in texts if isinstance(text, str)], str)
            number = value.size == 1 and re.fullmatch(
                r"(\d+\.?\d*) ?(hz)?", str(value.item()).lower()
            )
            if value.dtype.kind == "U" and number:
                value = np.array(float(number[1]))
            elif value.dtype.kind != "U":  # One for each lead must be the same for all.
                value = np.unique(value)
            if (value.dtype.kind == "U" or value.size == 1) and (variable := as_variable(value)):
                yield prefix + key, variable


def _check_storage(path: Path, dataset: Any) -> None:
    """HDF5 would fill in what was never written, or fetch it from other files."""
    if dataset.is_virtual or dataset.external:
        raise EcgflowError(f"{path} keeps {dataset.name} in other files. Save it as one file.")
    if dataset.chunks:
        due = math.prod(-(-a // b) for a, b in zip(dataset.shape, dataset.chunks, strict=True))
        whole = dataset.id.get_num_chunks() >= due
    else:
        whole = dataset.id.get_storage_size() >= dataset.nbytes
    if whole and dataset.chunks:
        check_unpacked(path, dataset.nbytes)
    if not whole:
        raise EcgflowError(
            f"{path} is truncated: {dataset.name} does not fill its shape {dataset.shape}."
        )


def _is_text(dataset: Any) -> bool:
    return dataset.attrs.get("MATLAB_class", "") in (b"char", "char")


def _texts(dataset: Any) -> list[str]:
    """Of characters, which are stored by column, or of a cell array of them."""
    import h5py

    if dataset.size > 64 * MOST_CHANNELS:
        return []
    if _is_text(dataset):
        return ["".join(map(chr, row)).strip() for row in np.atleast_2d(dataset[()].T)]
    if h5py.check_string_dtype(dataset.dtype):
        return np.ravel(dataset.asstr()[()]).tolist()
    if h5py.check_ref_dtype(dataset.dtype) and dataset.size <= MOST_CHANNELS:
        cells = [dataset.file[reference] for reference in np.ravel(dataset[()])]
        return [text for cell in cells if _is_text(cell) for text in _texts(cell)[:1]]
    return []
