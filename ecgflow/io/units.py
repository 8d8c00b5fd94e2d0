"""Units of voltage, as files and people write them."""

import re

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError

_PREFIXES = {
    "": 1e3,
    **dict.fromkeys(("m", "milli", "mili", "\u043c"), 1.0),
    **dict.fromkeys(("u", "μ", "micro", "mikro", "mc", "\u043c\u043a"), 1e-3),
    **dict.fromkeys(("n", "nano"), 1e-6),
}
# Spreadsheets and data frames put a space or an underscore where the case changes.
_VOLTAGE = re.compile(rf"(?:({'|'.join(filter(None, _PREFIXES))})[ _.-]?)?(?:v|volts?|\u0432)")
# These say that the values are not calibrated, not that they are of another quantity.
UNCALIBRATED = ("nu", "adu", "adc", "au", "a.u.", "count", "counts", "lsb", "raw", "?")
_GAIN = re.compile(r"(\d+\.?\d*)(?:\((-?\d{1,12})\))? ?/ ?([^\W\d]+(?: [vV])?)")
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
    return _PREFIXES[voltage[1] or ""] if (voltage := _VOLTAGE.fullmatch(unit)) else None


def as_millivolts(values: NDArray[np.float64], unit: str) -> NDArray[np.float64]:
    """As in a WFDB header, 200(1024)/mV has its zero at 1024."""
    gain = _GAIN.fullmatch(unit.strip())
    return (values - int((gain and gain[2]) or 0)) * (millivolts_per(unit) or np.nan)


def require_voltage(unit: str) -> None:
    if not isinstance(unit, str) or millivolts_per(unit) is None:
        raise EcgflowError(
            f"Unknown unit {unit!r}. Give V, mV or uV, or a converter's gain such as 200/mV."
        )
