"""The thresholds that say what counts as a finding. The command's help imports this."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from ecgflow.errors import EcgflowError, require_positive, unknown_name


def _setting(default: float, meaning: str, least: float = 0) -> Any:
    return field(default=default, metadata={"meaning": meaning, "least": least})


@dataclass(frozen=True)
class Definitions:
    """Each is also a flag of `ecgflow analyze`."""

    af_min_s: float = _setting(30.0, "the shortest episode of fibrillation")
    pause_s: float = _setting(2.0, "the shortest interval that is a pause")
    slow_bpm: float = _setting(50.0, "bradycardia is a rate below this")
    fast_bpm: float = _setting(100.0, "tachycardia is a rate above this")
    rate_min_s: float = _setting(15.0, "the shortest bradycardia or tachycardia")
    rate_intervals: int = _setting(8, "how many intervals a rate is the mean of", 1)
    v_run_beats: int = _setting(3, "the fewest V beats of a run; fewer are a couplet", 3)
    s_run_beats: int = _setting(3, "the fewest S beats of a run", 2)
    pattern_beats: int = _setting(3, "the fewest V beats of a bigeminy or trigeminy", 2)
    nn_factor: float = _setting(1.6, "a normal interval is within this factor of those around", 1)

    @classmethod
    def of(cls, given: Mapping[str, float] | None) -> "Definitions":
        if not isinstance(given, Mapping | None):
            raise EcgflowError(f"definitions is a dict such as {{'pause_s': 3}}, not {given!r}.")
        for name in set(given or ()) - set(known := [each.name for each in fields(cls)]):
            raise unknown_name("definition", name, known)
        return cls(**given or {})  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        for each in fields(self):
            value, least = getattr(self, each.name), each.metadata["least"]
            kind = int if isinstance(each.default, int) else float
            if isinstance(value, bool) or not isinstance(value, Real):
                raise EcgflowError(f"{each.name} must be a number, but is {value!r}.")
            require_positive(**{each.name: float(value)})
            if value < least or kind(float(value)) != value:
                whole = "a whole number of " * (kind is int)
                raise EcgflowError(f"{each.name} must be {whole}{least} or more, but is {value}.")
            object.__setattr__(self, each.name, kind(float(value)))
        if self.slow_bpm >= self.fast_bpm:
            raise EcgflowError(
                f"slow_bpm is {self.slow_bpm:g}, and must be below fast_bpm, {self.fast_bpm:g}."
            )
