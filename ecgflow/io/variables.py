"""Finding a recording among the named arrays of a MATLAB or NumPy file."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, abridged, unknown_name
from ecgflow.io.leads import names_an_ecg
from ecgflow.io.limits import MOST_UNNAMED_CHANNELS
from ecgflow.io.source import Channel, ReadOptions, Source
from ecgflow.io.timing import SECONDS_PER, TIME_NAME, Timing, rises_evenly, timing_of

_RATE = re.compile(r"(f_?s|s_?r|srate|sfreq|rate|freq(uency)?|hz|sampl\w*(rate|freq\w*))(_?hz)?")
_LEADS = re.compile(r"(lead|channel|chan|ch|sig|signal)(s|_?(name|label)s?)|labels|names|lead")
_UNITS = re.compile(r"units?")
_GAIN = re.compile(r"(adc_?)?gain|scale(_?factor)?|lsb|sensitivity|conversion")
_SIGNAL = re.compile(r"val|(p_)?signals?|sig|data|x|samples|arr_0")


class Numbers(NamedTuple):
    """An array that is read only as far as it is indexed."""

    shape: tuple[int, ...]
    take: Callable[[tuple[Any, ...]], NDArray[Any]]

    @property
    def sides(self) -> list[int]:
        return sorted(side for side in self.shape if side != 1)

    def along_time(self, start: int, stop: int) -> NDArray[np.float64]:
        """[channel, sample]. The longest axis is time."""
        axis = int(np.argmax(self.shape))
        index = tuple(
            slice(start, stop) if n == axis else slice(None) for n in range(len(self.shape))
        )
        piece = np.moveaxis(np.asarray(self.take(index), float), axis, -1)
        return piece.reshape(-1, piece.shape[-1])


Variables = Mapping[str, Numbers | list[str]]  # A field of a struct is named as in ecg.fs.


def as_variable(array: NDArray[Any]) -> Numbers | list[str] | None:
    if array.dtype.kind in "US" and array.size < 10_000:
        return [text.strip() for text in array.astype(str).ravel().tolist()]
    return Numbers(array.shape, array.__getitem__) if array.dtype.kind in "iuf" else None


def source_of(path: Path, variables: Variables, options: ReadOptions) -> Source:
    arrays = {n: v for n, v in variables.items() if isinstance(v, Numbers) and v.sides}
    times = {n: v for n, v in arrays.items() if TIME_NAME.search(_last(n)) and len(v.sides) == 1}
    chosen = _signals(path, {n: v for n, v in arrays.items() if n not in times}, options.variable)
    first, beside = arrays[chosen[0]], _describing(chosen[0], variables)
    samples, width = first.sides[-1], len(chosen) * math.prod(first.sides[:-1])
    if len(first.sides) > 2 or not samples or not width:
        raise EcgflowError(f"{path} has the shape {first.shape}, not [leads, samples].")
    names = _texts(beside, _LEADS, width, shared=False)
    if len(first.sides) == 1 and not names and all(map(names_an_ecg, map(_last, chosen))):
        names = [_last(name) for name in chosen]
    if isinstance(blocks := variables.get("datastart"), Numbers) and blocks.sides:
        raise EcgflowError(f"{path} has LabChart's channels end to end. Export it as text.")
    # Repeated names are the classes of recordings.
    if width > MOST_UNNAMED_CHANNELS and len(set(names or options.lead_names or ())) < width:
        raise EcgflowError(
            f"{path} has the shape {first.shape}, which looks like many recordings. Save each in "
            "a file of its own, or name the leads with --lead-names."
        )

    def read(numbers: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        return np.vstack([arrays[name].along_time(start, stop) for name in chosen])[list(numbers)]

    stated = _rate(path, beside)
    timing = Timing(stated, (), Source.why_no_rate)
    clock = next((n for n, v in times.items() if n in beside and v.sides == [samples]), None)
    if clock:
        unit = SECONDS_PER.get(re.split(r"[_.]", clock.lower())[-1])
        timing = timing_of(
            lambda a, b: times[clock].along_time(a, b)[0], samples, unit, stated or options.fs, path
        )
    units: Sequence[str | None] | None = _texts(beside, _UNITS, width, shared=True)
    if len(chosen) > 1:
        own = (_texts(_describing(name, variables), _UNITS, width, shared=True) for name in chosen)
        units = [each and each[number] for number, each in enumerate(own)]  # type: ignore[misc]
        if len({_rate(path, _describing(name, variables)) for name in chosen}) > 1:
            raise EcgflowError(f"{path} has leads of several rates. Choose one with --variable.")
    if _is_in_steps(first, beside):
        units = ["adu"] * width
    channels = [
        Channel(names[n] if names else None, units[n] if units else None, timing.fs, samples)
        for n in range(width)
    ]
    source = Source(path, channels, read, why_no_rate=timing.why_no_rate)
    if not clock and not names and width > 1 and rises_evenly(read([0], 0, min(samples, 2000))[0]):
        timing = timing_of(
            lambda a, b: read([0], a, b)[0], samples, None, stated or options.fs, path
        )
        source = replace(
            source,
            channels=[channel._replace(fs=timing.fs) for channel in channels[1:]],
            read=lambda numbers, a, b: read([number + 1 for number in numbers], a, b),
            why_no_rate=timing.why_no_rate,
        )
    return source.with_gaps(timing.gaps)


def _describing(signal: str, variables: Variables) -> Variables:
    """Its attributes, and what is in its struct or in one around that, the nearest first."""
    scopes = {name: name.rpartition(".")[0] for name in variables}
    near = [n for n, scope in scopes.items() if not scope or f"{signal}.".startswith(f"{scope}.")]
    return {name: variables[name] for name in sorted(near, key=lambda n: -len(scopes[n]))}


def _is_in_steps(signal: Numbers, beside: Variables) -> bool:
    """Whole numbers with a gain beside them, which files mean as a factor or as a divisor."""
    gains = (v for n, v in beside.items() if _GAIN.fullmatch(_last(n).lower()))
    if not any(isinstance(v, Numbers) and not v.sides and _only(v) != 1 for v in gains):
        return False
    return signal.take(tuple(slice(1) for _ in signal.shape)).dtype.kind in "iu"


def _only(value: Numbers) -> float:
    return float(np.ravel(value.take((slice(None),) * len(value.shape)))[0])


def _last(name: str) -> str:
    return name.rpartition(".")[2]


def _signals(path: Path, arrays: dict[str, Numbers], variable: str | None) -> list[str]:
    """One array, or several that are each a lead."""
    if variable is not None and [*arrays] != [""]:
        variable = variable.strip("/").replace("/", ".")
        if variable not in arrays:
            raise EcgflowError(f"In {path}: {unknown_name('variable', variable, arrays)}")
        return [variable]
    if not arrays:
        raise EcgflowError(f"{path} holds no array of numbers that could be a signal.")
    longest = max(each.sides[-1] for each in arrays.values())
    long = [name for name, each in arrays.items() if each.sides[-1] * 10 > longest] or [*arrays]
    leads = [name for name in long if names_an_ecg(_last(name))]
    is_one_set = {(n.rpartition(".")[0], *arrays[n].sides) for n in leads}
    if len(is_one_set) == 1 and len(arrays[leads[0]].sides) == 1:
        return leads
    usual = leads or [name for name in long if _SIGNAL.fullmatch(_last(name).lower())] or long
    if len(usual) > 1:
        listing = abridged((f"{name} {arrays[name].shape}" for name in long), 12)
        raise EcgflowError(f"{path} holds several arrays: {listing}. Choose one with --variable.")
    return usual


def _rate(path: Path, variables: Variables) -> float | None:
    rates = {
        name: _only(value)
        for name, value in variables.items()
        if isinstance(value, Numbers) and not value.sides and _RATE.fullmatch(_last(name).lower())
    }
    if isinstance(interval := variables.get("isi"), Numbers) and variables.get("isi_units") == [
        "ms"
    ]:
        rates["fs of isi"] = 1000 / float(np.ravel(interval.take(()))[0])  # BIOPAC's.
    # A vague name such as `rate` may be the heart's.
    plain = {n: v for n, v in rates.items() if re.search("^f_?s|^s", _last(n).lower())} or rates
    if len(set(plain.values())) > 1:
        raise EcgflowError(f"{path} states several rates: {plain}. Keep one of them.")
    return next(iter(plain.values()), None)


def _texts(
    variables: Variables, pattern: re.Pattern[str], count: int, shared: bool
) -> list[str] | None:
    for name, value in variables.items():
        if isinstance(value, list) and pattern.fullmatch(_last(name).lower()) and all(value):
            value = re.split(r"\s*[,;]\s*", value[0]) if len(value) == 1 < count else value
            if len(value) == count:
                return value
            if shared and len(value) == 1:
                return value * count
    return None
