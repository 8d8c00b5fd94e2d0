"""A sweep's file: a config with a `grid`, and the cells that the grid gives."""

import itertools
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import Any

from ecgflow.config.sources import find_config, read_config, read_value
from ecgflow.config.trust import require_no_foreign_code
from ecgflow.errors import EcgflowError

STUDY_KEYS = ("folds", "repeats")  # With one of these, a cell is a cross-validation.
_PLAIN_NAME = re.compile(r"[A-Za-z0-9_.,=+-]{1,200}")


@dataclass(frozen=True)
class Cell:
    labels: dict[str, str]  # How each axis's value is shown.
    overrides: dict[str, Any]

    @property
    def name(self) -> str:
        """Depends on the cell alone, so that it stays when the grid grows."""
        text = ",".join(f"{axis}={label}" for axis, label in sorted(self.labels.items()))
        if _PLAIN_NAME.fullmatch(text):
            return text
        readable = re.sub(r"[^\w.,=+-]+", "_", text, flags=re.ASCII)[:150]
        return f"{readable}-{sha256(text.encode()).hexdigest()[:8]}"


@dataclass(frozen=True)
class Sweep:
    name: str
    layers: list[str | dict[str, Any]]
    study: dict[str, Any]
    axes: dict[str, dict[str, dict[str, Any]]]  # For each axis and label, the keys that it sets.

    @property
    def cells(self) -> list[Cell]:
        cells = []
        for labels in itertools.product(*self.axes.values()):
            chosen = dict(zip(self.axes, labels, strict=True))
            settings = [self.axes[axis][label] for axis, label in chosen.items()]
            cells.append(Cell(chosen, {k: v for each in settings for k, v in each.items()}))
        return cells


def parse_sweep(configs: Sequence[str], grid_flags: Sequence[str] = ()) -> Sweep:
    """`grid_flags` are KEY=VALUES, and add an axis or replace one."""
    layers: list[str | dict[str, Any]] = []
    grid: dict[Any, Any] = {}
    study: dict[str, Any] = {}
    for config in configs:
        path = find_config(config)[0]
        require_no_foreign_code(path, content := read_config(path))
        layers += _bases(content.pop("base", []), path)
        if not isinstance(own := content.pop("grid", {}), dict):
            raise EcgflowError(f"The grid of {path} must map config keys to lists of values.")
        grid |= own
        study |= {key: content.pop(key) for key in STUDY_KEYS if key in content}
        layers.append(content)
    for flag in grid_flags:
        key, _, text = flag.partition("=")
        if not text:
            raise EcgflowError(f"Write --grid {key}=A,B with the values to try.")
        whole = read_value(text)
        grid[key] = whole if isinstance(whole, list | dict) else read_value(f"[{text}]")
    if not grid:
        raise EcgflowError(
            "A sweep needs a `grid` in its config, or a flag such as --grid model.lr=1e-3,1e-4."
        )
    axes = {str(key): _axis(str(key), values) for key, values in grid.items()}
    keys = {
        axis: {key for each in values.values() for key in each} for axis, values in axes.items()
    }
    for first, second in itertools.combinations(keys, 2):
        if both := sorted(keys[first] & keys[second]):
            raise EcgflowError(
                f"The axes {first} and {second} both set {both[0]}, so a cell could not be what "
                "its name says. Keep one of them."
            )
    return Sweep(find_config(configs[0])[1], layers, study, axes)


def _bases(names: object, sweep: Path) -> list[str]:
    """A name is looked up beside the sweep's file first, then like any --config."""
    listed: list[Any] = names if isinstance(names, list) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise EcgflowError(f"The base of {sweep} must name a config or a list of them.")
    beside = [sweep.parent / name for name in listed]
    return [
        str(path) if path.is_file() and not path.samefile(sweep) else name
        for name, path in zip(listed, beside, strict=True)
    ]


def _axis(key: str, values: object) -> dict[str, dict[str, Any]]:
    if isinstance(values, list) and values:
        axis = {label_of(value): {key: value} for value in values}
        if len(axis) < len(values):
            raise EcgflowError(f"The grid lists a value of {key} twice.")
        return axis
    if isinstance(values, dict) and values and all(isinstance(v, Mapping) for v in values.values()):
        return {label_of(label): dict(settings) for label, settings in values.items()}
    raise EcgflowError(
        f"In the grid, {key} must be a list of values, or names that each set dotted keys, but is "
        f"{values!r}."
    )


def label_of(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)
