"""Numbers as pages, figures and the terminal show them."""

import math
from collections.abc import Sequence


def number(value: float | None, form: str = ".3f") -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def chance(probability: float) -> str:
    """No classifier is certain, so rounding must not say that it is."""
    if not 0.005 <= probability < 0.995:
        return "over 99%" if probability > 0.5 else "under 1%"
    return f"{probability:.0%}"


def span(ends: Sequence[float | None] | None, form: str = ".3f", between: str = "-") -> str:
    if ends is None or number(ends[0]) == "-":
        return "-"
    return between.join(number(end, form) for end in ends)


def amount(value: float | None) -> str:
    """Three or more significant digits, and no exponent for what is merely large."""
    return number(value, "z,.0f" if value and abs(value) >= 999.5 else "z#.3g").removesuffix(".")
