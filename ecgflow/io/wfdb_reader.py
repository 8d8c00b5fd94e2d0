"""PhysioNet's WFDB format, through the wfdb package."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.io.leads import distinct_names
from ecgflow.io.limits import blaming, check_gaps, check_memory
from ecgflow.io.plain_wfdb import PlainHeader
from ecgflow.io.source import Channel, FileReader, ReadOptions, Source
from ecgflow.io.units import millivolts_per
from ecgflow.io.wfdb_header import (
    NOTHING,
    as_wfdb_takes_it,
    checked_signal_files,
    header_of,
    read_header,
    sibling,
    start_of,
)


class WfdbReader(FileReader):
    endings = (".hea",)

    def accepts(self, path: Path) -> bool:
        return header_of(path) is not None

    def files(self, path: Path) -> list[Path]:
        header = header_of(path) or path
        parts = segment_headers(header)
        signals = [file for part in parts or [header] for file in checked_signal_files(part)[0]]
        return [header, *parts, *signals]

    def open(self, path: Path, options: ReadOptions) -> Source:
        header = header_of(path) or path
        source = _joined(header) if segment_headers(header) else _single(header)
        return replace(source, start=start_of(header))


def segment_headers(header: Path) -> list[Path]:
    names = getattr(read_header(header), "seg_name", None) or []
    parts = [sibling(header, f"{name}.hea") for name in names if name != NOTHING]
    for part in parts:
        if hasattr(read_header(part), "seg_name"):
            raise EcgflowError(f"{part} is a segment, and cannot have segments of its own.")
    if names and not parts:
        raise EcgflowError(f"{header} holds no samples: all of its segments are gaps.")
    return parts


def _single(header: Path) -> Source:
    described, (files, frames) = read_header(header), checked_signal_files(header)
    per_frame = [each or 1 for each in described.samps_per_frame or []]
    channels = [
        Channel(name, unit, float(described.fs) * count, frames * count)
        for name, unit, count in zip(
            described.sig_name or [], described.units or [], per_frame, strict=True
        )
    ]

    def load(numbers: list[int], first: int = 0, end: int | None = None) -> list[NDArray[Any]]:
        import wfdb

        with blaming(header, "WFDB record"), as_wfdb_takes_it(header, described.file_name) as name:
            # By default wfdb would average faster channels down to the frame rate.
            return wfdb.rdrecord(name, first, end, numbers, smooth_frames=False).e_p_signal

    @cache
    def whole() -> list[NDArray[Any]]:
        check_memory(header, 24 * frames * sum(per_frame))
        return load(list(range(len(channels))))

    def read(numbers: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        if isinstance(described, PlainHeader):
            with blaming(header, "WFDB record"):
                return described.read(files[0], numbers, start, stop)
        # wfdb cannot start in the middle of these. Format 8 stores differences.
        if not described.sig_len or "8" in described.fmt:
            return np.array([whole()[number][start:stop] for number in numbers])
        count, distinct = per_frame[numbers[0]], sorted(set(numbers))
        first = start // count
        signals = np.array(load(distinct, first, -(-stop // count)))
        return signals[np.searchsorted(distinct, numbers), start - first * count :][
            :, : stop - start
        ]

    return Source(header, channels, read)


class _Segment(NamedTuple):
    first: int  # In frames.
    end: int
    source: Source
    number_of: dict[str, int]


def _joined(header: Path) -> Source:
    """Segments may differ in their channels and units. A channel is missing where one lacks it."""
    described, segments, frames = read_header(header), [], 0
    for name, length in zip(described.seg_name, described.seg_len, strict=True):
        if name != NOTHING:
            source = _single(part := sibling(header, f"{name}.hea"))
            if length > checked_signal_files(part)[1]:
                raise EcgflowError(
                    f"{part} is shorter than the {length:,} frames in {header.name}."
                )
            names = distinct_names([channel.name for channel in source.channels])
            number_of = {name: number for number, name in enumerate(names)}
            segments.append(_Segment(frames, frames + length, source, number_of))
        frames += length
    stored = sum(segment.end - segment.first for segment in segments)
    check_gaps(header, stored, frames - stored)
    if (described.sig_len or 0) > frames:
        raise EcgflowError(f"{header} describes {described.sig_len:,} frames, and has {frames:,}.")

    first_seen: dict[str, Channel] = {}
    per_frame: dict[str, int] = {}
    for segment in segments:
        for name, number in segment.number_of.items():
            first_seen.setdefault(name, channel := segment.source.channels[number])
            count = max(1, round((channel.fs or 0) / (described.fs or 1)))
            if segment.end > segment.first and per_frame.setdefault(name, count) != count:
                raise EcgflowError(f"{name} changes its rate between the segments of {header}.")
    channels = [
        Channel(name, own.unit, float(described.fs) * per_frame[name], frames * per_frame[name])
        for name, own in first_seen.items()
        if name in per_frame
    ]

    def read(numbers: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        values = np.full((len(numbers), stop - start), np.nan)
        count = per_frame[str(channels[numbers[0]].name)]
        for first, end, source, number_of in segments:
            low, high = max(start, first * count), min(stop, end * count)
            rows = [row for row, n in enumerate(numbers) if channels[n].name in number_of]
            if low < high and rows:
                own = [number_of[str(channels[numbers[row]].name)] for row in rows]
                signals = source.read(own, low - first * count, high - first * count)
                for row, number, signal in zip(rows, own, signals, strict=True):
                    factor = _conversion(source.channels[number], channels[numbers[row]])
                    values[row, low - start : high - start] = signal * factor
        return values

    return Source(header, channels, read)


def _conversion(stored: Channel, wanted: Channel) -> float:
    """A segment in a unit that is no voltage counts as missing."""
    if stored.unit == wanted.unit:
        return 1.0
    given, target = (millivolts_per(each.unit or "") or np.nan for each in (stored, wanted))
    return given / target
