"""Choosing the reader for a file."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from ecgflow import registry
from ecgflow.errors import EcgflowError, warn
from ecgflow.io.record import Record


class Reader(Protocol):
    def accepts(self, path: Path) -> bool:
        """Whether `path` names a recording in this reader's format."""

    def files(self, path: Path) -> list[Path]:
        """Every file that the recording's content depends on."""

    def read(
        self,
        path: Path,
        *,
        fs: float | None = None,
        leads: str | Sequence[str] | None = None,
        units: str | None = None,
        end_s: float | None = None,
    ) -> Record:
        """The recording from its start. What comes after `end_s` may be left out."""


def installed_readers() -> dict[str, Reader]:
    readers = {}
    for name in registry.available("reader"):
        with _unless_broken(name):
            readers[name] = registry.create("reader", name)
    return readers


@contextmanager
def _unless_broken(name: str) -> Iterator[None]:
    """Every reader is asked about every file, so one faulty plug-in would stop them all."""
    try:
        yield
    except PermissionError:
        raise
    except Exception as error:
        warn(f"The reader {name!r} is broken and is left out: {type(error).__name__}: {error}")


def reader_for(path: Path, readers: dict[str, Reader]) -> Reader:
    for name, reader in readers.items():
        with _unless_broken(name):
            if reader.accepts(path):
                return reader
    if path.is_dir():
        raise EcgflowError(f"{path} is a folder. Name the recordings in it, such as {path}/*.hea.")
    if not path.exists():
        header = "" if path.suffix else f", and no WFDB header {path.name}.hea"
        raise EcgflowError(f"There is no file {path}{header}.")
    raise EcgflowError(
        f"{path} is in no format that ecgflow reads ({', '.join(readers)}). "
        "A WFDB signal file needs its .hea header beside it."
    )


def read(
    path: str | os.PathLike[str],
    *,
    fs: float | None = None,
    leads: str | Sequence[str] | None = None,
    units: str | None = None,
) -> Record:
    """Read the ECG channels of a recording, in mV.

    Args:
        path: The file. For WFDB, the header, a signal file or the name without an ending.
        fs: The sampling rate in Hz, for a file that states none. It must agree with a stated one.
        leads: The leads to keep, in this order, ignoring case. By default, all of them.
        units: V, mV or uV, in place of what the file states.
    """
    file = Path(path).expanduser()
    return reader_for(file, installed_readers()).read(file, fs=fs, leads=leads, units=units)
