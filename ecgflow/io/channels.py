"""Telling ECG channels from others, and their units."""

import re
from collections import Counter
from collections.abc import Sequence

_MILLIVOLTS_PER_UNIT = {"v": 1e3, "mv": 1.0, "uv": 1e-3, "μv": 1e-3, "nv": 1e-6}

# Files often give these signals the unit mV, so the unit alone does not identify an ECG.
_OTHER_SIGNALS = re.compile(
    r"(?<![a-z])(pleth|ppg|resp|flow|airflow|nasal|abd|thor|chest$|spo2|sao2|co2|temp|eeg|emg|eog"
    r"|pcg|eda|gsr|acc|(abp|art|bp|pap|cvp|icp|hr|pulse)(?![a-z]))"
)


def millivolts_per(unit: str) -> float | None:
    return _MILLIVOLTS_PER_UNIT.get(unit.casefold())


def is_ecg(name: str, unit: str) -> bool:
    name = name.casefold()
    named_ecg = "ecg" in name or "ekg" in name
    return millivolts_per(unit) is not None and (named_ecg or not _OTHER_SIGNALS.search(name))


def distinct_names(names: Sequence[str | None]) -> list[str]:
    """Names that can select a lead: ECG, ECG becomes ECG, ECG#2."""
    seen: Counter[str] = Counter()
    distinct = []
    for position, given in enumerate(names, 1):
        name = (given or "").strip() or f"signal{position}"
        seen[name.casefold()] += 1
        count = seen[name.casefold()]
        distinct.append(name if count == 1 else f"{name}#{count}")
    return distinct
