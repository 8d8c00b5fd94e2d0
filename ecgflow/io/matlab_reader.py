"""MATLAB files: up to version 7 through SciPy, and 7.3 through h5py."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.io.hdf5_reader import hdf5_variables
from ecgflow.io.limits import blaming, check_claim, check_memory
from ecgflow.io.matlab_elements import check_elements
from ecgflow.io.source import Channel, FileReader, ReadOptions, Source
from ecgflow.io.variables import Numbers, as_variable, source_of
from ecgflow.io.wfdb_header import header_of
from ecgflow.utils.text import read_text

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
            variables = dict(
                hdf5_variables(path, "MATLAB file") if h5py.is_hdf5(path) else _older(path)
            )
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
