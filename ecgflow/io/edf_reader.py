"""EDF, EDF+ and their 24-bit form BDF, through edfio."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.io.limits import blaming, check_channels, check_claim, check_memory
from ecgflow.io.source import Channel, FileReader, ReadOptions, Source

_ONSET = re.compile(rb"[+-]\d+\.?\d*(?=\x14)")


class _Layout(NamedTuple):
    """What edfio does not tell: it shortens a truncated file, and keeps the onsets to itself."""

    sample_bytes: int
    header_bytes: int
    record_bytes: int
    records: int
    onset_offset: int | None  # In a record, if the file may have gaps.


class EdfReader(FileReader):
    endings = (".edf", ".bdf", ".rec")

    def open(self, path: Path, options: ReadOptions) -> Source:
        with blaming(path, "EDF file"):
            return _open(path, _layout(path))


def edf_annotations(path: Path) -> list[tuple[float, float | None, str]]:
    """The onset and the duration in seconds, and the text."""
    with blaming(path, "EDF file"):
        return [tuple(each) for each in _load(path, _layout(path)).annotations]


def _load(path: Path, layout: _Layout) -> Any:
    import edfio

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Incomplete data record|.DF header indicates")
        reader = edfio.read_edf if layout.sample_bytes == 2 else edfio.read_bdf
        return reader(path, header_encoding="latin-1")


def _open(path: Path, layout: _Layout) -> Source:
    def load() -> Any:
        return _load(path, layout)

    # An EDF file is mapped anew for each piece, so that what was read does not stay in memory.
    opened = load
    if layout.sample_bytes == 3:
        check_memory(path, 8 * path.stat().st_size)
        opened = cache(load)
    edf = opened()
    channels = [
        Channel(
            signal.label,
            signal.physical_dimension.strip() or None,
            float(f"{signal.sampling_frequency:.12g}"),
            signal.samples_per_data_record * layout.records,
        )
        for signal in edf.signals
    ]

    def read(numbers: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        with blaming(path, "EDF file"):
            signals = opened().signals
            return np.array([_values(path, signals[number], start, stop) for number in numbers])

    source = Source(path, channels, read, has_other_voltages=True, start=_start(edf))
    return source.with_gaps(_gaps(path, layout, edf.data_record_duration))


def _start(edf: Any) -> datetime | time | None:
    """A date that was removed reads X or 01.01.85, and the time then often reads midnight."""
    clock = day = None
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        clock = edf.starttime
        day = edf.startdate
    if clock is not None and day not in (None, date(1985, 1, 1)):
        return datetime.combine(day, clock)
    return None if clock == time() else clock


def _values(path: Path, signal: Any, start: int, stop: int) -> NDArray[Any]:
    # edfio would hand out the raw numbers.
    if signal.digital_min == signal.digital_max or signal.physical_min == signal.physical_max:
        raise EcgflowError(f"In {path}, {signal.label} has no calibration: its range is empty.")
    fs = signal.sampling_frequency
    return signal.get_data_slice(start / fs, stop / fs)


def _layout(path: Path) -> _Layout:
    with path.open("rb") as file:
        fixed = file.read(256)
        if len(fixed) < 256 or not fixed.startswith((b"0  ", b"\xffBIOSEMI")):
            raise ValueError("it does not begin with an EDF header")
        count, sample_bytes = int(fixed[252:]), 2 if fixed.startswith(b"0") else 3
        check_channels(path, count)
        check_claim(path, header_bytes := 256 * (count + 1))
        if count < 1 or int(fixed[184:192]) != header_bytes:
            raise ValueError("its header's size does not fit its number of signals")
        fields = file.read(256 * count)
    labels = [fields[16 * n : 16 * n + 16].strip() for n in range(count)]
    sizes = [sample_bytes * int(fields[216 * count + 8 * n :][:8]) for n in range(count)]
    if min(sizes) < 1:
        raise ValueError("a signal has no samples in a data record")
    if (records := int(fixed[236:244])) < 0:  # Unknown, when the recorder was not stopped.
        records = (path.stat().st_size - header_bytes) // sum(sizes)
    check_claim(path, header_bytes + records * sum(sizes))
    offset = None
    if fixed[195:197] == b"+D":
        offset = sum(sizes[: [label[1:] for label in labels].index(b"DF Annotations")])
    return _Layout(sample_bytes, header_bytes, sum(sizes), records, offset)


def _gaps(path: Path, layout: _Layout, duration: float) -> list[tuple[float, float]]:
    if layout.onset_offset is None:
        return []
    gaps, due = [], None
    with path.open("rb", buffering=0) as file:
        for record in range(layout.records):
            file.seek(layout.header_bytes + record * layout.record_bytes + layout.onset_offset)
            if not (stamp := _ONSET.match(file.read(40))):
                raise ValueError(f"data record {record + 1} has no time")
            late = 0.0 if due is None else float(stamp[0]) - due
            if late < -1e-3:
                raise ValueError(f"data record {record + 1} starts before the last one ends")
            if late > 1e-3:
                gaps.append((record * duration, late))
            due = float(stamp[0]) + duration
    return gaps
