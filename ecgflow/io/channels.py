"""Which of a file's channels hold an ECG."""

import shlex
from collections.abc import Sequence

from ecgflow.errors import EcgflowError, abridged, warn
from ecgflow.io.leads import (
    is_same_lead,
    names_a_note,
    names_an_ecg,
    names_something_else,
    with_given_names,
)
from ecgflow.io.source import Channel, ReadOptions, Source
from ecgflow.io.units import UNCALIBRATED, millivolts_per


class OtherNameError(EcgflowError):
    """Only their names keep a file's channels from being read, so asking for one settles it."""


def named_channels(source: Source, options: ReadOptions) -> list[str]:
    stated = [channel.name for channel in source.channels]
    signals = [
        n for n, own in enumerate(source.channels) if _may_be_ecg(own, own.name or "", options)
    ]
    return with_given_names(stated, options.lead_names, source.path, signals)


def ecg_channels(
    source: Source, names: list[str], options: ReadOptions, wanted: Sequence[str]
) -> tuple[list[int], list[int]]:
    """The usual and the possible ones. Beside a sure ECG, a doubtful channel must be asked for."""
    channels = source.channels
    signals = [n for n, own in enumerate(channels) if _may_be_ecg(own, names[n], options)]
    possible = [n for n in signals if not names_something_else(names[n])]
    if not possible:
        possible = [n for n in signals if any(is_same_lead(name, names[n]) for name in wanted)]
    if not possible:
        raise _no_ecg(source, names, [names[n] for n in signals if not names_a_note(names[n])])
    sure = [
        n
        for n in possible
        if names_an_ecg(names[n]) or (_is_voltage(channels[n]) and not source.has_other_voltages)
    ]
    usual = [n for n in sure or possible if not channels[n].fault]
    if not usual:
        require_sound(source, names, sure or possible)
    for n in () if wanted else sorted(set(sure or possible) - set(usual)):
        warn(f"In {source.path}, {names[n]} {channels[n].fault}. It is left out.")
    return usual, possible


def require_sound(source: Source, names: Sequence[str | None], numbers: Sequence[int]) -> None:
    for number in numbers:
        if fault := source.channels[number].fault:
            raise EcgflowError(
                f"In {source.path}, {names[number]} {fault}. Use another lead, or export it again."
            )


def _is_voltage(channel: Channel) -> bool:
    return channel.unit is not None and millivolts_per(channel.unit) is not None


def _is_uncalibrated(channel: Channel) -> bool:
    return (channel.unit or "").casefold() in UNCALIBRATED


def _may_be_ecg(channel: Channel, name: str, options: ReadOptions) -> bool:
    """By its unit."""
    settled = options.units and (names_an_ecg(name) or _is_uncalibrated(channel))
    return bool(_is_voltage(channel) or channel.unit is None or settled)


def _no_ecg(source: Source, names: list[str], misnamed: list[str]) -> EcgflowError:
    units = [f" ({channel.unit})" if channel.unit else "" for channel in source.channels]
    listing = abridged(map("{}{}".format, names, units), 24) or "nothing"
    message = f"{source.path} has no ECG channel. It holds: {listing}."
    if any(map(_is_uncalibrated, source.channels)) or any(map(names_an_ecg, names)):
        message += " For an uncalibrated ECG, give --units."
    if not misnamed:
        return EcgflowError(message)
    renaming = ", or rename it with --lead-names II" * (len(misnamed) == 1)
    return OtherNameError(
        f"{message} The name {misnamed[0]} is that of another signal. If it is an ECG, give "
        f"--lead {shlex.quote(misnamed[0])}{renaming}."
    )
