"""Choosing the reader for a file."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Protocol

from ecgflow import registry
from ecgflow.errors import EcgflowError, warn
from ecgflow.io.channels import OtherNameError
from ecgflow.io.leads import with_given_names
from ecgflow.io.record import Record
from ecgflow.io.source import FileReader, ReadOptions, without_ending
from ecgflow.io.stream import Stream


class PlugIn(Protocol):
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


class Readers:
    """Those that are installed. Plug-ins are asked first: one may know a device's own CSV."""

    def __init__(self) -> None:
        readers = {}
        for name in registry.available("reader"):
            with _unless_broken(name):
                readers[name] = registry.create("reader", name)
        self._readers: dict[str, PlugIn | FileReader] = dict(
            sorted(readers.items(), key=lambda item: isinstance(item[1], FileReader))
        )

    @property
    def endings(self) -> list[str]:
        """Those of the built-in readers."""
        own = (reader for reader in self._readers.values() if isinstance(reader, FileReader))
        return [ending for reader in own for ending in reader.endings]

    def accepting(self, path: Path) -> PlugIn | FileReader | None:
        for name, reader in self._readers.items():
            with _unless_broken(name):
                if reader.accepts(path):
                    return reader
        return None

    def files(self, path: Path) -> list[Path]:
        return self._required(path).files(path)

    def open(
        self,
        path: Path,
        options: ReadOptions,
        leads: str | Sequence[str] | None = None,
        end_s: float | None = None,
    ) -> Stream:
        """What comes after `end_s` may be left out."""
        reader = self._required(path)
        if isinstance(reader, FileReader):
            source = reader.open(path, options)
            return Stream.of_source(without_ending(Path(source.path)).name, source, options, leads)
        read = partial(reader.read, path, fs=options.fs, units=options.units, end_s=end_s)
        if options.lead_names is None:
            return Stream.of_record(read(leads=leads))
        record = read(leads=None)  # The plug-in does not know them by the given names.
        names = with_given_names(record.leads, options.lead_names, path)
        stream = Stream.of_record(replace(record, leads=names))
        return stream if leads is None else stream.choosing(leads)

    def open_all(self, path: Path, options: ReadOptions, wanted: Sequence[str] | None) -> Stream:
        """Every ECG lead, or else the wanted ones of a file that names no channel as an ECG."""
        try:
            return self.open(path, options)
        except OtherNameError:
            if not wanted:
                raise
        return self.open(path, options, wanted)

    def _required(self, path: Path) -> PlugIn | FileReader:
        if reader := self.accepting(path):
            return reader
        if path.is_dir():
            raise EcgflowError(f"{path} is a folder. Name one of the recordings in it.")
        if not path.exists():
            header = "" if path.suffix else f", and no WFDB header {path.name}.hea"
            raise EcgflowError(f"There is no file {path}{header}.")
        if path.suffix == ".dat":
            raise EcgflowError(
                f"{path} needs its WFDB header {path.stem}.hea beside it. If it is a table of "
                "numbers, give it the ending .txt."
            )
        if path.suffix.lower() == ".xml":
            raise EcgflowError(
                f"{path} is none of GE MUSE XML, Philips Sierra XML and HL7 aECG. Export it as one "
                "of those, or as DICOM or SCP-ECG."
            )
        raise EcgflowError(
            f"{path} is in no format that ecgflow reads ({', '.join(self.endings)})."
        )


@contextmanager
def _unless_broken(name: str) -> Iterator[None]:
    """Every reader is asked about every file, so one faulty plug-in would stop them all."""
    try:
        yield
    except PermissionError:
        raise
    except Exception as error:
        warn(f"The reader {name!r} is broken and is left out: {type(error).__name__}: {error}")


def read(
    path: str | os.PathLike[str],
    *,
    fs: float | None = None,
    leads: str | Sequence[str] | None = None,
    units: str | None = None,
    lead_names: Sequence[str] | None = None,
    variable: str | None = None,
    decimal: str | None = None,
) -> Record:
    """Read the ECG channels of a recording, in mV.

    Args:
        path: The file. For WFDB, the header, a signal file or the name without an ending.
        fs: The sampling rate in Hz, for a file that states none. It must agree with a stated one.
        leads: The leads to keep, in this order, ignoring case. By default, all of them.
        units: V, mV, uV or a gain such as 200/mV, in place of what the file states.
        lead_names: Which lead each channel is, for a file that does not say.
        variable: The array that holds the signal, in a MATLAB or NumPy file with several.
        decimal: A table's decimal mark, where it could be either.
    """
    options = ReadOptions(fs, units, lead_names, variable, decimal)
    stream = Readers().open(Path(path).expanduser(), options, leads)
    stream.check_units(warn)
    return stream.whole()
