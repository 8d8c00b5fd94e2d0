"""Refusing a run's config that would make the parser import and call what it names.

A run folder may come from anyone. A config elsewhere is the user's own, and may name any class.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ecgflow.config.sources import read_value
from ecgflow.errors import EcgflowError, abridged

# Those of Lightning's that take plain values, and reach no server.
_HARMLESS = {
    *(
        f"pytorch_lightning.callbacks.{name}"
        for name in (
            *("DeviceStatsMonitor", "EarlyStopping", "GradientAccumulationScheduler"),
            *("LearningRateMonitor", "ModelCheckpoint", "ModelSummary", "RichProgressBar"),
            *("TQDMProgressBar", "Timer"),
        )
    ),
    *(f"pytorch_lightning.loggers.{name}" for name in ("CSVLogger", "TensorBoardLogger")),
}
_TAKE_CLASSES = ("callbacks", "logger", "plugins")
_TAKE_CLASSES_OR_NAMES = ("accelerator", "strategy", "profiler")


def require_no_foreign_code(path: Path, config: dict[str, Any]) -> None:
    if (path.parent / "run.json").is_file() and (foreign := list(_foreign(config))):
        raise EcgflowError(
            f"{path} is part of a run, and names code to load: {abridged(foreign)}. If you trust "
            "it, give --config a copy from outside the run's folder, or the original config."
        )


def _foreign(config: dict[str, Any]) -> Iterator[str]:
    trainer = config.get("trainer")
    for key, value in trainer.items() if isinstance(trainer, dict) else ():
        if not str(key).isidentifier():  # The parser follows dots and pluses into a class.
            yield f"trainer.{key}"
        elif key in _TAKE_CLASSES_OR_NAMES and isinstance(value, str):
            if not re.fullmatch("[a-z][a-z0-9_]*", value) or Path(value).is_file():
                yield value
        elif key in (*_TAKE_CLASSES, *_TAKE_CLASSES_OR_NAMES):
            for entry in value if isinstance(value, list) else [value]:
                if not (isinstance(entry, bool | None) or _is_written_out(entry)):
                    yield str(entry)
    yield from (str(key) for key in config if not str(key).isidentifier())
    yield from (name for name in _class_paths(config) if name not in _HARMLESS)


def _is_written_out(entry: object) -> bool:
    return isinstance(entry, dict) and "class_path" in entry


def _class_paths(value: Any) -> Iterator[str]:
    """At any depth, and also in text, which the parser reads as YAML."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from [str(inner)] if "class_path" in str(key) else _class_paths(inner)
    elif isinstance(value, list):
        for inner in value:
            yield from _class_paths(inner)
    elif isinstance(value, str) and (read := read_value(value)) != value:
        yield from _class_paths(read)
