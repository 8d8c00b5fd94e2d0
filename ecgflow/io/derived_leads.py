"""The limb leads that follow from I and II, which recorders often do not store."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.io.leads import lead_key
from ecgflow.io.source import Channel, Source
from ecgflow.io.units import as_millivolts

# By Einthoven's and Goldberger's equations, the weights of I and II.
_WEIGHTS = {"III": (-1.0, 1.0), "aVR": (-0.5, -0.5), "aVL": (1.0, -0.5), "aVF": (-0.5, 1.0)}


def with_derived(source: Source, usable: Sequence[int], wanted: Sequence[str]) -> Source:
    """The wanted limb leads that no usable channel holds come after the stored channels."""
    number_of = {lead_key(str(source.channels[n].name)): n for n in reversed(usable)}
    asked = set(map(lead_key, wanted)) - set(number_of)
    names = [name for name in _WEIGHTS if lead_key(name) in asked]
    if not names or not {"i", "ii"} <= set(number_of):
        return source
    bases, stored = [number_of["i"], number_of["ii"]], len(source.channels)
    first, second = (source.channels[number] for number in bases)
    if (first.fs, first.samples) != (second.fs, second.samples):
        return source

    def read(numbers: Sequence[int], start: int, stop: int) -> NDArray[Any]:
        own = [number for number in numbers if number < stored]
        needed = sorted({*own, *(bases if len(own) < len(numbers) else ())})
        values = dict(zip(needed, source.read(needed, start, stop), strict=True))
        for number in set(numbers) - set(own):
            limbs = [as_millivolts(values[n], source.channels[n].unit or "mV") for n in bases]
            values[number] = np.dot(_WEIGHTS[names[number - stored]], limbs)
        return np.array([values[number] for number in numbers])

    derived = [Channel(name, "mV", first.fs, first.samples) for name in names]
    return replace(source, channels=[*source.channels, *derived], read=read)
