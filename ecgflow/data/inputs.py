"""What a model takes and gives, in the plain form that checkpoints and run.json hold."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, Literal, Self

from ecgflow.preprocessing.context.kinds import ContextName
from ecgflow.preprocessing.windows import WindowSettings, lead_setting
from ecgflow.tasks.base import Task
from ecgflow.tasks.kinds import task_of
from ecgflow.transforms.pipeline import Pipeline


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """Training, inference, explanation and export all build their pipeline from this."""

    task: Task
    fs: float
    window: int
    leads: list[str] | Literal["main", "pairs"] | None  # With None, each lead is a signal.
    resample: bool = True
    pad: bool = False
    context: list[ContextName] = field(default_factory=list)
    pipeline: list[dict[str, Any]]

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> Self:
        """A key that came with a later release may be absent. Any other raises a KeyError."""
        content = {**entry, "task": task_of(entry)}
        needed = (
            f for f in fields(cls) if f.name in content or f.default is f.default_factory is MISSING
        )
        return cls(**{f.name: content[f.name] for f in needed})

    def to_entry(self) -> dict[str, Any]:
        return self.task.to_entry() | {k: v for k, v in vars(self).items() if k != "task"}

    @property
    def classes(self) -> list[str]:
        return list(self.task.classes)

    @property
    def window_settings(self) -> WindowSettings:
        leads = lead_setting(self.leads or "each")
        context, covering = tuple(self.context), self.task.per_sample
        return WindowSettings(
            self.fs, self.window, leads, self.resample, self.pad, context, covering
        )

    @property
    def window_s(self) -> float | None:
        """None where each record keeps its own rate."""
        return self.window / self.fs if self.resample else None

    def build_pipeline(self) -> Pipeline:
        return Pipeline(self.pipeline, self.fs, *self.window_settings.shape)
