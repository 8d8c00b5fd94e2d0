"""Renaming and grouping labels."""

from collections.abc import Collection, Mapping

from ecgflow.errors import EcgflowError, abridged, unknown_name, warn
from ecgflow.metrics.ec57 import MAPPINGS

# As de Chazal et al. (2004) group WFDB's symbols.
AAMI_CLASSES = {"N": "NLRej", "S": "AaJS", "V": "VE", "F": "F", "Q": "/fQ"}
# They saw only mitdb. The symbols that it lacks go where ANSI/AAMI EC57 puts them.
_PRESETS = {"aami": MAPPINGS["de-chazal"], "ec57": MAPPINGS["ec57"]}
_ANY_OTHER = "*"

Labels = str | dict[str | int, str | int | list[str | int] | None]


class LabelMap:
    """A preset's name, or a mapping of `old: new`, `old: null` and `new: [old, ...]`."""

    def __init__(self, labels: Labels | None) -> None:
        self._is_preset = isinstance(labels, str)
        if isinstance(labels, str) and labels.casefold() not in _PRESETS:
            raise unknown_name("preset of labels", labels, _PRESETS)
        given: Mapping[str | int, object] = (
            {name: list(symbols) for name, symbols in _PRESETS[labels.casefold()].items()}
            if isinstance(labels, str)
            else labels or {}
        )
        self._new: dict[str, str | None] = {}
        for key, value in given.items():
            pairs = [(old, key) for old in value] if isinstance(value, list) else [(key, value)]
            for old, new in ((str(a), None if b is None else str(b)) for a, b in pairs):
                if self._new.setdefault(old, new) != new:
                    raise EcgflowError(
                        f"The option labels makes {old} both {self._new[old]} and {new}."
                    )

    def __call__(self, label: str) -> str | None:
        return self._new.get(label, self._new.get(_ANY_OTHER, label))

    def warn_of_doubts(self, found: Collection[str]) -> None:
        if self._is_preset:
            if others := sorted(set(found) - self._new.keys()):
                warn(
                    f"The preset of labels knows no {abridged(others, 12)}, which stay as they are."
                )
        elif unused := sorted(self._new.keys() - {*found, _ANY_OTHER}):
            warn(
                f"The option labels names {abridged(unused, 12)}, which the data lacks. It has "
                f"{abridged(sorted(found), 20)}."
            )
