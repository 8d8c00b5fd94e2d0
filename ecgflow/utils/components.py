"""A registered component as a config or a run describes it: a name and plain options."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from ecgflow import registry
from ecgflow.errors import EcgflowError
from ecgflow.utils.objects import as_plain

# Arguments that ecgflow passes to a factory that names them. A config cannot set them.
_SUPPLIED = {
    "backbone": ("input_shape", "num_classes"),
    "transform": ("fs", "input_shape"),
    "head": ("seed", "num_features", "data_task"),
    "loss": ("class_weights",),
    "dataset": ("data_leads", "data_task", "data_root", "data_needs_beats"),
    "explainer": ("model", "background", "leads", "seed"),
}
_SCALARS = (NoneType, bool, int, float, str)


@dataclass(frozen=True)
class Component:
    kind: str
    name: str
    options: dict[str, Any]

    @classmethod
    def resolve(cls, kind: str, name: str, options: Mapping[str, Any] | None) -> "Component":
        """Check options against the factory's signature, and fill in its defaults.

        With the defaults written out, a stored run means the same after a default changes.
        """
        factory, owner = registry.find(kind, name), f"{kind} {name!r}"
        supplied = _SUPPLIED.get(kind, ())
        if options and registry.OBJECT_MARK in name:
            raise EcgflowError(f"The {owner} is an object, and takes no options such as {options}.")
        if clash := set(supplied) & set(options or {}):
            raise EcgflowError(f"In {owner}: remove {clash.pop()!r}, which ecgflow sets itself.")
        defaults = {
            key: parameter.default
            for key, parameter in inspect.signature(factory).parameters.items()
            if key not in supplied and isinstance(parameter.default, _SCALARS)
        }
        return cls(kind, name, defaults | checked_options(factory, options or {}, owner, supplied))

    @classmethod
    def from_entry(cls, kind: str, entry: str | Mapping[str, Any]) -> "Component":
        """Read an item of a config's list: a bare name, or `name` beside the options."""
        options = entry_as_mapping(kind, entry)
        return cls.resolve(kind, options.pop("name"), options)

    def to_entry(self) -> dict[str, Any]:
        return {"name": self.name, **self.options}

    def takes(self, argument: str) -> bool:
        return argument in inspect.signature(registry.find(self.kind, self.name)).parameters

    def create(self, **supplied: Any) -> Any:
        if self.kind != "backbone":
            supplied = {key: value for key, value in supplied.items() if self.takes(key)}
        return registry.create(self.kind, self.name, **supplied, **self.options)


def entry_as_mapping(kind: str, entry: object) -> dict[str, Any]:
    if isinstance(entry, str):
        return {"name": entry}
    if isinstance(entry, Mapping) and isinstance(entry.get("name"), str):
        return dict(entry)
    raise EcgflowError(f"Write a {kind} as NAME or {{name: NAME, option: value}}, not {entry!r}.")


def checked_options(
    factory: registry.Factory,
    options: Mapping[str, Any],
    owner: str,
    not_offered: tuple[str, ...] = (),
) -> dict[str, Any]:
    """`options`, converted to the types that `factory` declares."""
    registry.check_option_names(factory, options, owner, not_offered)
    try:
        parameters = inspect.signature(factory, eval_str=True).parameters
    except NameError:  # Annotations that exist only for a type checker say nothing here.
        return dict(options)
    checked = dict(options)
    for key, value in options.items():
        if (parameter := parameters.get(key)) and value is not parameter.default:
            checked[key] = _converted(value, parameter.annotation, f"In {owner}: {key}")
    return checked


def plain_arguments(owner: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """A constructor's arguments among its `locals()`, checked as a config's would be."""
    names = inspect.signature(owner).parameters
    arguments = {name: as_plain(given[name], f"{owner.__name__}'s {name}") for name in names}
    checked_options(owner, arguments, owner.__name__)
    return arguments


def _converted(value: Any, hint: Any, subject: str) -> Any:
    # For any other type, jsonargparse would import what the value names.
    if not _is_plain(hint) or _fits_as_it_is(value, hint):
        return value
    from jsonargparse import ArgumentError, ArgumentParser

    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--value", type=hint, required=NoneType not in get_args(hint))
    try:
        return parser.parse_object({"value": value}).value
    except (ArgumentError, TypeError):
        expected = re.sub(r"Literal\[(.*?)\]", r"one of \1", inspect.formatannotation(hint))
        raise EcgflowError(f"{subject} must be {expected}, but is {value!r}.") from None


def _fits_as_it_is(value: Any, hint: Any) -> bool:
    """As a run's stored options do, which then need no parser."""
    kinds = set(get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]) - {NoneType}
    return type(value) in (bool, int, float) and kinds == {type(value)}


def _is_plain(hint: Any) -> bool:
    if get_origin(hint) in (Union, UnionType, list, dict):
        return all(_is_plain(argument) for argument in get_args(hint))
    return hint in _SCALARS or get_origin(hint) is Literal
