"""Figures of a summary, each of which is a number or the reason why there is none."""

from dataclasses import dataclass
from typing import Any

import numpy as np

Measures = dict[str, Any]


@dataclass(frozen=True)
class Unmeasured:
    reason: str


def as_json(measures: Measures, prefix: str = "") -> tuple[dict[str, Any], dict[str, str]]:
    """The figures, with None for what is not measured, and the reasons by their dotted keys."""
    figures: dict[str, Any] = {}
    reasons: dict[str, str] = {}
    for key, value in measures.items():
        if isinstance(value, Unmeasured):
            figures[key], reasons[prefix + key] = None, value.reason
        elif isinstance(value, dict):
            figures[key], inner = as_json(value, f"{prefix}{key}.")
            reasons |= inner
        else:
            plain = value.item() if isinstance(value, np.generic) else value
            figures[key] = float(f"{plain:.10g}") if isinstance(plain, float) else plain
    return figures, reasons
