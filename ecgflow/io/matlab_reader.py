"""MATLAB files: up to version 7 through SciPy, and 7.3 through h5py."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.io.limits import MOST_CHANNELS, blaming, check_claim, check_memory
from ecgflow.io.matlab_elements import check_elements
from ecgflow.io.source import Channel, FileReader, ReadOptions, Source
from ecgflow.io.variables import Numbers, as_variable, source_of
from ecgflow.io.wfdb_header import header_of
from ecgflow.utils.text import read_text

_DEEPEST_STRUCT = 4
_MISSING_SAMPLE = -32768
_INFO_RATE = re.compile(r"Sampling frequency:\s*([\d.]+)")
_INFO_ROW = re.compile(
    r"^ *\d+[ \t]+(.+?)[ \t]+([-+.e\d]+)[ \t]+(-?\d+)[ \t]+(\S+)[ \t]*$", re.MULTILINE
)
_Found = Iterator[tuple[str, Numbers | list[str]]]


class MatlabReader(FileReader):
    endings = (".mat",)

    def accepts(self, path: Path) -> bool:
        return super().accepts(path) and header_of(path) is None

    def files(self, path: Path) -> list[Path]:
        return [path, info] if (info := path.with_suffix(".info")).is_file() else [path]

    def open(self, path: Path, options: ReadOptions) -> Source:
        import h5py

        with blaming(path, "MATLAB file"):
            variables = dict(_version_7_3(path) if h5py.is_hdf5(path) else _older(path))
            info, raw = path.with_suffix(".info"), variables.get("val")
            if isinstance(raw, Numbers) and info.is_file():
                return _physiobank_export(path, raw, info)
            return source_of(path, variables, options)


def _physiobank_export(path: Path, raw: Numbers, info: Path) -> Source:
    text = read_text(info)
    rate, rows = _INFO_RATE.search(text), _INFO_ROW.findall(text)
    if not rate or len(rows) != min(raw.shape):
        raise EcgflowError(f"{info} must give the rate, and a row for each signal of {path.name}.")
    gains, bases = (np.array([row[column] for row in rows], float)[:, None] for column in (1, 2))
    gains[gains == 0] = 200  # WFDB's default.

    def read(numbers: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        values = raw.along_time(start, stop)
        return np.where(values == _MISSING_SAMPLE, np.nan, (values - bases) / gains)[list(numbers)]

    channels = [Channel(row[0], row[3], float(rate[1]), max(raw.shape)) for row in rows]
    return Source(path, channels, read)


def _older(path: Path) -> _Found:
    from scipy.io import loadmat, matlab, whosmat

    if path.stat().st_size < 128 and path.read_bytes().startswith(b"MATLAB"):
        check_claim(path, 128)
    version = matlab.matfile_version(path)[0]
    compressed = version == 1 and check_elements(path)
    size = sum(math.prod(shape) for _, shape, _ in whosmat(path))
    check_claim(path, size, compressed)
    check_memory(path, 8 * size)
    for name, value in loadmat(path, simplify_cells=True).items():
        if not name.startswith("__"):
            yield from _flattened(name, value)


def _flattened(name: str, value: Any) -> _Found:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flattened(f"{name}.{key}", inner)
        return
    array = np.asarray(value, object if isinstance(value, list) else None)
    if array.dtype == object and all(isinstance(each, str) for each in array.flat):
        array = array.astype(str)
    if variable := as_variable(array):
        yield name, variable


def _version_7_3(path: Path) -> _Found:
    import h5py

    def take(name: str, index: tuple[Any, ...]) -> NDArray[Any]:
        with blaming(path, "MATLAB file"), h5py.File(path) as file:
            return file[name][index]

    def walk(group: Any, prefix: str) -> _Found:
        for key in group:
            # A link could lead to any other file.
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            if isinstance(item := group[key], h5py.Group):
                if prefix.count(".") < _DEEPEST_STRUCT:
                    yield from walk(item, f"{prefix}{key}.")
            elif isinstance(item, h5py.Dataset) and item.size and "MATLAB_empty" not in item.attrs:
                _check_storage(path, item)
                if texts := _texts(item):
                    yield prefix + key, texts
                elif item.dtype.kind in "iuf" and not _is_text(item):
                    yield prefix + key, Numbers(item.shape, partial(take, item.name))

    with h5py.File(path) as file:
        yield from walk(file, "")


def _check_storage(path: Path, dataset: Any) -> None:
    """HDF5 would fill in what was never written, or fetch it from other files."""
    if dataset.is_virtual or dataset.external:
        raise EcgflowError(f"{path} keeps {dataset.name} in other files. Save it as one file.")
    if dataset.chunks:
        due = math.prod(-(-a // b) for a, b in zip(dataset.shape, dataset.chunks, strict=True))
        whole = dataset.id.get_num_chunks() >= due
    else:
        whole = dataset.id.get_storage_size() >= dataset.nbytes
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
