"""A recording's ECG leads at one rate and in mV, read a piece at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, abridged, warn
from ecgflow.io import limits
from ecgflow.io.channels import ecg_channels, named_channels, require_sound
from ecgflow.io.derived_leads import with_derived
from ecgflow.io.leads import find_leads
from ecgflow.io.record import Record
from ecgflow.io.source import Channel, ReadOptions, Source
from ecgflow.io.units import as_millivolts, millivolts_per

PIECE_VALUES = 1 << 19
_WIDEST_ECG_MV = 50


@dataclass(frozen=True)
class Stream:
    name: str
    source: Source  # With a name and a rate for each channel.
    numbers: list[int]  # Of the chosen channels.
    possible: list[int]  # Of all that could be an ECG.
    fs: float
    samples: int
    units_given: bool = True  # By the user, who is believed.

    @classmethod
    def of_record(cls, record: Record) -> "Stream":
        count, samples = record.signal.shape
        limits.check_size(record.name, record.fs, samples)
        channels = [Channel(lead, "mV", record.fs, samples) for lead in record.leads]

        def read(rows: Sequence[int], start: int, stop: int) -> NDArray[np.float32]:
            return record.signal[list(rows), start:stop]

        source = Source(record.name, channels, read, start=record.start)
        return cls(record.name, source, [*range(count)], [*range(count)], float(record.fs), samples)

    @classmethod
    def of_source(
        cls, name: str, source: Source, options: ReadOptions, leads: str | Sequence[str] | None
    ) -> "Stream":
        limits.check_channels(source.path, len(source.channels))
        names = named_channels(source, options)
        wanted = [leads] if isinstance(leads, str) else leads
        numbers, possible = ecg_channels(source, names, options, wanted or ())
        stated = [channel.unit for channel in source.channels]
        channels = [
            own._replace(name=names[n], unit=(n in possible and options.units) or own.unit)
            for n, own in enumerate(source.channels)
        ]
        source = replace(source, channels=channels)
        if wanted is not None:
            source, possible, numbers = _picked(source, possible, wanted)
        for unit in {own for n, own in enumerate(stated) if n in numbers and own and options.units}:
            if millivolts_per(unit) not in (None, millivolts_per(str(options.units))):
                warn(f"{source.path} states {unit}, and is read as {options.units}, as asked.")
        chosen = [source.channels[number] for number in numbers]
        fs = _rate(source, chosen, options.fs)
        limits.check_size(source.path, fs, samples := max(c.samples for c in chosen))
        source = replace(source, channels=[c._replace(fs=c.fs or fs) for c in source.channels])
        return cls(name, source, numbers, possible, fs, samples, bool(options.units))

    @property
    def leads(self) -> list[str]:
        return self._names(self.numbers)

    @property
    def left_out(self) -> list[str]:
        return self._names([n for n in range(len(self.source.channels)) if n not in self.numbers])

    @property
    def units(self) -> list[str | None]:
        """As stored. None is taken for mV."""
        return [self.source.channels[number].unit for number in self.numbers]

    def only(self, rows: Sequence[int]) -> "Stream":
        """Some of the leads, still at this rate."""
        return replace(self, numbers=[self.numbers[row] for row in rows])

    def choosing(self, leads: str | Sequence[str]) -> "Stream":
        """These leads, at this rate unless one of them is faster."""
        wanted = [leads] if isinstance(leads, str) else leads
        source, possible, numbers = _picked(self.source, self.possible, wanted)
        own = (source.channels[number] for number in numbers)
        fs, samples = max((self.fs, self.samples), *((each.fs or 0, each.samples) for each in own))
        return replace(
            self, source=source, possible=possible, numbers=numbers, fs=fs, samples=samples
        )

    def read(self, start: int, stop: int) -> NDArray[np.float32]:
        """[lead, sample], NaN where missing. The ends are cut to the recording's."""
        if len(distinct := list(dict.fromkeys(self.numbers))) < len(self.numbers):
            rows = [distinct.index(number) for number in self.numbers]
            return replace(self, numbers=distinct).read(start, stop)[rows]
        start, stop = max(start, 0), min(stop, self.samples)
        values = np.empty((len(self.numbers), max(0, stop - start)), np.float32)
        channels = [self.source.channels[number] for number in self.numbers]
        for rate in {channel.fs for channel in channels} if stop > start else ():
            rows = [row for row, channel in enumerate(channels) if channel.fs == rate]
            stored = self._at_this_rate([self.numbers[row] for row in rows], start, stop)
            for row, signal in zip(rows, stored, strict=True):
                with np.errstate(over="ignore", invalid="ignore"):
                    values[row] = as_millivolts(signal, channels[row].unit or "mV")
        values[np.isinf(values)] = np.nan
        return values

    def pieces(
        self, start: int = 0, stop: int | None = None
    ) -> Iterator[tuple[int, NDArray[np.float32]]]:
        """Each with its first sample."""
        stop = self.samples if stop is None else min(stop, self.samples)
        for first in range(start, stop, step := PIECE_VALUES // len(self.numbers)):
            yield first, self.read(first, min(first + step, stop))

    def whole(self) -> Record:
        limits.check_memory(self.source.path, 4 * len(self.leads) * self.samples)
        signal = np.empty((len(self.leads), self.samples), np.float32)
        for first, piece in self.pieces():
            signal[:, first : first + piece.shape[1]] = piece
        return Record(signal, self.fs, self.leads, self.name, self.source.start)

    def held_if_short(self) -> "Stream":
        """The chosen leads in memory, for a caller that reads them many times."""
        if self.samples * len(self.numbers) > PIECE_VALUES:
            return self
        return Stream.of_record(self.whole())

    def check_units(self, complain: Callable[[str], None] | None = None) -> None:
        """No ECG is as large as microvolts or a converter's steps that were taken for mV."""
        if self.units_given:
            return
        length, spans = math.ceil(2 * self.fs), []
        starts = np.linspace(0, max(0, self.samples - length), 9).astype(int).tolist()
        is_short = self.samples * len(self.numbers) <= PIECE_VALUES  # One read is then faster.
        whole = self.read(0, self.samples * is_short)
        for start in starts:
            piece = (
                whole[:, start : start + length] if is_short else self.read(start, start + length)
            )
            spans += list(np.fmax.reduce(piece, 1).astype(float) - np.fmin.reduce(piece, 1))
        if (varied := [s for s in spans if s > 0]) and (span := np.median(varied)) > _WIDEST_ECG_MV:
            stated = f"states {self.units[0]}" if self.units[0] else "states no unit"
            message = (
                f"{self.source.path} {stated}, and its values span {span:,.0f}, too much for "
                "mV. Give --units uV, or a converter's gain such as --units 200/mV."
            )
            if not complain:
                raise EcgflowError(message)
            complain(message)

    def _names(self, numbers: list[int]) -> list[str]:
        return [str(self.source.channels[number].name) for number in numbers]

    def _at_this_rate(self, numbers: list[int], start: int, stop: int) -> NDArray[np.float64]:
        channel = self.source.channels[numbers[0]]
        if (ratio := (channel.fs or self.fs) / self.fs) == 1:
            return np.asarray(self.source.read(numbers, start, stop), float)
        places = np.arange(start, stop) * ratio
        end = min(int(places[-1]) + 2, channel.samples)
        first = min(int(places[0]), end - 1)
        stored = self.source.read(numbers, first, end)
        return np.array([np.interp(places, np.arange(first, end), each) for each in stored])


def _picked(
    source: Source, possible: list[int], wanted: Sequence[str]
) -> tuple[Source, list[int], list[int]]:
    """The source with any lead that must be derived, its possible channels, and the wanted ones."""
    stored = len(source.channels)
    source = with_derived(source, [n for n in possible if not source.channels[n].fault], wanted)
    # A derived lead goes before a stored one of its name that cannot be read.
    possible = [*range(stored, len(source.channels)), *possible]
    names = [str(channel.name) for channel in source.channels]
    numbers = [
        possible[row] for row in find_leads(wanted, [names[n] for n in possible], source.path)
    ]
    require_sound(source, names, numbers)
    return source, possible, numbers


def _rate(source: Source, chosen: list[Channel], given: float | None) -> float:
    """That of the fastest lead."""
    stated = max((channel.fs for channel in chosen if channel.fs is not None), default=given)
    if stated is None:
        raise EcgflowError(
            f"{source.path} {source.why_no_rate}. It has {chosen[0].samples:,} samples of "
            f"{abridged((str(each.name) for each in chosen), 24)}. Give the rate in Hz with --fs."
        )
    if given and not math.isclose(given, stated, rel_tol=1e-4):
        raise EcgflowError(
            f"{source.path} states {stated:g} Hz, not the {given:g} Hz given. Leave the rate out, "
            "or correct the file."
        )
    return float(stated)
