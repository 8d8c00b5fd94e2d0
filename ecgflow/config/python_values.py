"""A config from Python, which may hold objects, as one that a file could hold."""

import os
from collections.abc import Mapping
from typing import Any

from ecgflow.config.flags import as_flags
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.errors import EcgflowError
from ecgflow.utils.objects import Objects, as_plain

Config = str | os.PathLike[str] | Mapping[str, Any]

_TAKE_AN_OBJECT = {"model.backbone": "backbone", "model.loss": "loss"}
_TAKE_OBJECTS = {"data.pipeline": "transform", "heads": "head"}


def from_python(
    config: Config, overrides: Mapping[str, Any] | None
) -> tuple[str | dict[str, Any], list[str], Objects]:
    """The config, the overrides as flags, and what keeps the objects' names alive."""
    objects = Objects()
    flags = as_flags({key: _named(key, value, objects) for key, value in (overrides or {}).items()})
    if isinstance(config, str | os.PathLike):
        return os.fspath(config), flags, objects
    if not isinstance(config, Mapping):
        raise EcgflowError(f"A config is a file's name or a dict, but is {type(config).__name__}.")
    plain = {key: _named(key, value, objects) for key, value in config.items()}
    return (
        {key: as_plain(value, f"The config's {key}") for key, value in plain.items()},
        flags,
        objects,
    )


def _named(key: str, value: Any, objects: Objects) -> Any:
    if key == "data" and isinstance(value, ECGDataModule):
        objects.hold(value)
        return dict(value.hparams)
    if key in ("data", "model", "trainer") and isinstance(value, Mapping):
        return {inner: _named(f"{key}.{inner}", each, objects) for inner, each in value.items()}
    if key in ("trainer.callbacks", "trainer.logger"):
        try:
            as_plain(value, key)
        except EcgflowError:
            name = key.removeprefix("trainer.")
            raise EcgflowError(
                f"{key} holds objects. Give them as ecgflow.fit(..., {name}=)."
            ) from None
    if key in _TAKE_OBJECTS:
        return objects.names(_TAKE_OBJECTS[key], value)
    return objects.name(_TAKE_AN_OBJECT[key], value) if key in _TAKE_AN_OBJECT else value
