"""Empirical mode decomposition through PyEMD, kept on disk by each signal's content."""

import hashlib
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache
from importlib.metadata import version

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.utils.files import cache_root

_SAMPLE = np.dtype("<f4")
_LOCK_TIMEOUT_S = 120


def decompose(signal: NDArray[np.float32], sifts: int) -> NDArray[np.float32]:
    """[mode, time], fastest first and without the residue."""
    from PyEMD import EMD

    spread = float(signal.std())
    if not spread > 0:
        return np.empty((0, len(signal)), _SAMPLE)
    sifter = EMD(FIXE=sifts)
    # PyEMD's thresholds are absolute, so the result would otherwise depend on the units.
    sifter.emd(signal.astype(float) / spread)
    return (sifter.get_imfs_and_residue()[0] * spread).astype(_SAMPLE)


def decompose_once(signals: NDArray[np.float32], sifts: int) -> list[NDArray[np.float32]]:
    """`decompose` for each row, unless any run has done so before."""
    keys = [hashlib.sha256(b"%d:%b" % (sifts, row.tobytes())).digest() for row in signals]
    with _database() as database:
        stored, new = {}, {}
        for key, row in zip(keys, signals, strict=True):
            if found := database.execute("SELECT data FROM modes WHERE key = ?", [key]).fetchone():
                stored[key] = found[0]
            elif key not in new:
                new[key] = decompose(row, sifts).tobytes()
        database.executemany("INSERT OR IGNORE INTO modes VALUES (?, ?)", new.items())
    stored |= new
    return [np.frombuffer(stored[key], _SAMPLE).reshape(-1, signals.shape[1]) for key in keys]


@cache
def _file_name() -> str:
    return f"v1-pyemd-{version('EMD-signal')}.sqlite"


@contextmanager
def _database() -> Iterator[sqlite3.Connection]:
    path = cache_root() / "hht" / _file_name()
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with closing(sqlite3.connect(path, _LOCK_TIMEOUT_S)) as database, database:
            database.execute("CREATE TABLE IF NOT EXISTS modes (key BLOB PRIMARY KEY, data BLOB)")
            yield database
    except sqlite3.Error as error:
        raise EcgflowError(
            f"Cannot use the cache {path}: {error}. Delete it, or set hht's cache to false."
        ) from error
