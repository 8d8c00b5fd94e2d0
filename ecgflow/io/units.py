"""Units of voltage, as files and people write them."""

import math
import re

from ecgflow.errors import EcgflowError

_MILLIVOLTS_PER = {
    **dict.fromkeys(("v", "volt", "\N{CYRILLIC SMALL LETTER VE}"), 1e3),
    **dict.fromkeys(("mv", "millivolt", "\u043c\u0432"), 1.0),
    **dict.fromkeys(("uv", "μv", "microvolt", "mikrovolt", "\u043c\u043a\u0432"), 1e-3),
    **dict.fromkeys(("nv", "nanovolt"), 1e-6),
}
# These say that the values are not calibrated, not that they are of another quantity.
UNCALIBRATED = ("nu", "adu", "adc", "au", "a.u.", "count", "counts", "lsb", "raw", "?")
_STEPS = re.compile(r"(\d+\.?\d*) ?/ ?(\w+)")


def millivolts_per(unit: str) -> float | None:
    """None for anything but a voltage. 200/mV means 200 steps to the millivolt."""
    unit = unit.strip().casefold()
    # UTF-8's micro sign, after a program took it for two characters.
    unit = unit.replace("\N{LATIN SMALL LETTER A WITH CIRCUMFLEX}μ", "μ")
    if (gain := _STEPS.fullmatch(unit)) and 0 < float(gain[1]) < math.inf:
        return (scale := millivolts_per(gain[2])) and scale / float(gain[1])
    return _MILLIVOLTS_PER.get(unit) or _MILLIVOLTS_PER.get(unit.replace("volts", "volt"))


def require_voltage(unit: str) -> None:
    if not isinstance(unit, str) or millivolts_per(unit) is None:
        raise EcgflowError(
            f"Unknown unit {unit!r}. Give V, mV or uV, or a converter's gain such as 200/mV."
        )
