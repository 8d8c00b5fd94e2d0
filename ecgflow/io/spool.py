"""Values that can only be decoded in order, kept so that any piece can be read again."""

import tempfile
import weakref
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ecgflow.utils.files import cache_root

_IN_MEMORY = 1 << 22


class Spool:
    """Rows in a nameless file. It is in the cache, since the temporary folder may be memory."""

    def __init__(self, columns: int, dtype: DTypeLike) -> None:
        self._columns, self._dtype, self.rows = columns, np.dtype(dtype), 0
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(cache_root()))  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, rows: NDArray[Any]) -> None:
        with np.errstate(over="ignore"):
            content = rows.astype(self._dtype).tobytes()
        if self._file.seek(0, 2) + len(content) > _IN_MEMORY:
            cache_root().mkdir(parents=True, exist_ok=True)
        self._file.write(content)
        self.rows += len(rows)

    def read(self, start: int, stop: int) -> NDArray[Any]:
        width = self._columns * self._dtype.itemsize
        self._file.seek(start * width)
        content = self._file.read((stop - start) * width)
        return np.frombuffer(content, self._dtype).reshape(-1, self._columns)
