"""EDF, EDF+ and their 24-bit form BDF, through edfio."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, time
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import warn
from ecgflow.io.edf_header import Header, read_header
from ecgflow.io.limits import DamageError, blaming, check_memory
from ecgflow.io.source import Channel, FileReader, ReadOptions, Source
from ecgflow.utils.text import decoded_again

_PIECE_BYTES = 1 << 23
_ONSET = re.compile(rb"[+-]\d+[.,]?\d*(?=\x14)")


class EdfReader(FileReader):
    endings = (".edf", ".bdf", ".rec")

    def open(self, path: Path, options: ReadOptions) -> Source:
        with blaming(path, "EDF file"):
            header = read_header(path)
            if header.doubt:
                warn(header.doubt)
            return _open(path, header)


def edf_annotations(path: Path) -> list[tuple[float, float | None, str]]:
    """The onset and the duration in seconds, and the text."""
    with blaming(path, "EDF file"):
        header = read_header(path)

        def of(rows: Sequence[range]) -> Counter[Any]:
            return Counter(map(tuple, _load(path, header, rows).annotations))

        # Onsets count from the first record's, so that one goes with each piece.
        found, step = of([range(1)]), max(1, _PIECE_BYTES // header.record_bytes)
        first = found.copy()
        for start in range(1, header.records, step):
            found += of([range(1), range(start, min(start + step, header.records))]) - first
        return list(found.elements())


def _load(path: Path, header: Header, pieces: Sequence[range]) -> Any:
    """Some data records under the mended header, as a file of their own."""
    import edfio

    check_memory(path, 8 * header.record_bytes * (count := sum(map(len, pieces))))
    parts = [header.for_records(count)]
    with path.open("rb") as file:
        for rows in pieces:
            file.seek(len(header.content) + rows.start * header.record_bytes)
            parts.append(file.read(len(rows) * header.record_bytes))
    reader = edfio.read_edf if header.sample_bytes == 2 else edfio.read_bdf
    return reader(b"".join(parts), header_encoding="latin-1")


def _open(path: Path, header: Header) -> Source:
    # The last piece is kept, since a whole day may be one data record.
    records = lru_cache(1)(lambda first, end: _load(path, header, [range(first, end)]))
    edf, step = records(0, 1), max(1, _PIECE_BYTES // header.record_bytes)
    per_record = [signal.samples_per_data_record for signal in edf.signals]
    channels = [
        Channel(
            decoded_again(signal.label),
            decoded_again(signal.physical_dimension) or None,
            float(f"{signal.sampling_frequency:.12g}") or 1.0,
            signal.samples_per_data_record * header.records,
            _fault(signal),
        )
        for signal in edf.signals
    ]

    def read(numbers: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        size, parts = per_record[numbers[0]], []
        with blaming(path, "EDF file"):
            for first in range(start // size, end := -(-stop // size), step):
                signals = records(first, last := min(first + step, end)).signals
                edges = np.clip([start, stop], first * size, last * size) - first * size
                times = (edges / signals[numbers[0]].sampling_frequency).tolist()
                parts.append([signals[number].get_data_slice(*times) for number in numbers])
        return np.hstack(parts)

    source = Source(path, channels, read, has_other_voltages=True, start=_start(edf))
    return source.with_gaps(_gaps(path, header, edf.data_record_duration))


def _fault(signal: Any) -> str | None:
    """edfio would hand out the raw numbers of a signal without a range."""
    if not signal.samples_per_data_record:
        return "has no samples"
    with suppress(ValueError):
        ranges = signal.digital_max - signal.digital_min, signal.physical_max - signal.physical_min
        if all(ranges) and np.isfinite(ranges).all():
            return None
    return "has no calibration: its range is empty"


def _start(edf: Any) -> datetime | time | None:
    """A date that was removed reads X or 01.01.85, and the time then often reads midnight."""
    clock = day = None
    with suppress(ValueError, IndexError), warnings.catch_warnings(action="ignore"):
        clock = edf.starttime
        day = edf.startdate
    if clock is not None and day not in (None, date(1985, 1, 1)):
        return datetime.combine(day, clock)
    return None if clock == time() else clock


def _gaps(path: Path, header: Header, duration: float) -> list[tuple[float, float]]:
    if header.onset_offset is None:
        return []
    gaps, due = [], None
    with path.open("rb", buffering=0) as file:
        for record in range(header.records):
            file.seek(len(header.content) + record * header.record_bytes + header.onset_offset)
            if not (stamp := _ONSET.match(file.read(40))):
                raise DamageError(f"data record {record + 1} has no time")
            onset = float(stamp[0].replace(b",", b"."))
            late = 0.0 if due is None else onset - due
            if late < -1e-3:
                raise DamageError(f"data record {record + 1} starts before the last one ends")
            if late > 1e-3:
                gaps.append((record * duration, late))
            due = onset + duration
    return gaps
