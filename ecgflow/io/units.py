"""Units of voltage, as files and people write them."""

import re

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError

_MILLIVOLTS_PER = {
    **dict.fromkeys(("v", "volt", "\N{CYRILLIC SMALL LETTER VE}"), 1e3),
    **dict.fromkeys(("mv", "millivolt", "\u043c\u0432"), 1.0),
    **dict.fromkeys(("uv", "μv", "microvolt", "mikrovolt", "\u043c\u043a\u0432"), 1e-3),
    **dict.fromkeys(("nv", "nanovolt"), 1e-6),
}
# These say that the values are not calibrated, not that they are of another quantity.
UNCALIBRATED = ("nu", "adu", "adc", "au", "a.u.", "count", "counts", "lsb", "raw", "?")
_GAIN = re.compile(r"(\d+\.?\d*)(?:\((-?\d{1,12})\))? ?/ ?([^\W\d]+)")
_MULTIPLE = re.compile(r"(\d+\.?\d*) ?([^\W\d]+)")


def millivolts_per(unit: str) -> float | None:
    """None for anything but a voltage. 200/mV means 200 steps to the millivolt, as 5 uV does."""
    unit = unit.strip().casefold()
    # UTF-8's micro sign, after a program took it for two characters.
    unit = unit.replace("\N{LATIN SMALL LETTER A WITH CIRCUMFLEX}μ", "μ")
    for pattern, power in ((_GAIN, -1), (_MULTIPLE, 1)):
        if (parts := pattern.fullmatch(unit)) and 1e-30 < float(parts[1]) < 1e30:
            return (scale := millivolts_per(parts[pattern.groups])) and scale * float(
                parts[1]
            ) ** power
    return _MILLIVOLTS_PER.get(unit) or _MILLIVOLTS_PER.get(unit.replace("volts", "volt"))


def as_millivolts(values: NDArray[np.float64], unit: str) -> NDArray[np.float64]:
    """As in a WFDB header, 200(1024)/mV has its zero at 1024."""
    gain = _GAIN.fullmatch(unit.strip())
    return (values - int((gain and gain[2]) or 0)) * (millivolts_per(unit) or np.nan)


def require_voltage(unit: str) -> None:
    if not isinstance(unit, str) or millivolts_per(unit) is None:
        raise EcgflowError(
            f"Unknown unit {unit!r}. Give V, mV or uV, or a converter's gain such as 200/mV."
        )
