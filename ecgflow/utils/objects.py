"""Objects in place of names: a user's own network, transform, loss or estimator."""

import copy
import hashlib
import inspect
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ecgflow import registry
from ecgflow.errors import EcgflowError, warn

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_PLAIN = (type(None), bool, int, float, str, tuple, list)


class Objects:
    """Gives objects names, which find them in this process for as long as it is held."""

    def __init__(self) -> None:
        self._held: list[object] = []

    def name(self, kind: str, value: Any) -> Any:
        """A name or a mapping of options comes back as it is."""
        if isinstance(value, (*_PLAIN, Mapping)):
            return value
        _require_kind(kind, value)
        title = getattr(value, "__name__", type(value).__name__).strip("<>")
        digest = hashlib.sha256(_ADDRESS.sub("", "".join(_traits(kind, value))).encode())
        name = f"{title}{registry.OBJECT_MARK}{digest.hexdigest()[:8]}"
        held = registry.lend(kind, name, _Copies())
        assert isinstance(held, _Copies)
        held.original = value  # It may differ from an earlier one in its starting weights.
        self._held.append(held)
        return name

    def names(self, kind: str, values: Any) -> Any:
        return [self.name(kind, v) for v in values] if isinstance(values, list | tuple) else values

    def hold(self, owner: object) -> None:
        """Keep the names of another holder alive too."""
        self._held.append(owner)


class _Copies:
    original: Any

    def __call__(self, **_: Any) -> Any:
        return copy.deepcopy(self.original)


def _require_kind(kind: str, value: Any) -> None:
    from torch import nn

    fits, expected = isinstance(value, nn.Module), "a torch.nn.Module"
    if kind == "head":
        tags = not inspect.isclass(value) and getattr(value, "__sklearn_tags__", None)
        fits = hasattr(value, "predict_proba") or bool(tags and tags().regressor_tags)
        expected = "an estimator with predict_proba, or a regressor"
    elif kind == "loss":
        fits, expected = callable(value), "a function or module of logits and targets"
    if inspect.isclass(value) or not fits:
        given = f"the class {value.__name__}" if inspect.isclass(value) else repr(value)
        raise EcgflowError(f"A {kind} is a registered name or {expected}, but is {given}.")


def _traits(kind: str, value: Any) -> Iterator[str]:
    """What tells two objects apart, and is the same in another process."""
    yield repr(value)
    if code := getattr(value, "__code__", None):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        yield repr([code.co_code, code.co_consts, code.co_names, value.__defaults__, cells])
    for part in value.modules() if hasattr(value, "modules") else [value]:
        own = getattr(part, "__dict__", {}).items()
        yield repr([each for each in own if isinstance(each[1], _PLAIN) and each[0] != "training"])
    if kind != "backbone" and hasattr(value, "state_dict"):
        yield repr([tensor.tolist() for tensor in value.state_dict().values()])


def warn_of_objects(what: str, names: Iterable[tuple[str, str | None]]) -> None:
    """`names` are the kinds and names of the parts of `what`, which is being saved."""
    for kind, name in dict.fromkeys(names):
        if not name or registry.OBJECT_MARK not in name:
            continue
        need, advice = "to open it", " Better, register it under a name of your own, and give that."
        if kind == "dataset":
            need, advice = "to test or explain it on them", ""
        elif kind == "loss":
            need = "to train it further"
        source = "arrays" if kind == "dataset" else f"the {kind} object {name}"
        warn(
            f"{what} is made from {source}, which no name can rebuild. Another process needs a "
            f"step {need}. {registry.how_to_rebuild(kind, name)}\n{advice.strip()}".strip()
        )


def as_plain(value: Any, subject: str) -> Any:
    """Without paths and NumPy's types, so that it can be stored and read with no unpickling."""

    def convert(each: Any) -> Any:
        if isinstance(each, os.PathLike):
            return os.fspath(each)
        if hasattr(each, "tolist"):
            return each.tolist()
        if isinstance(each, Mapping):
            return dict(each)
        raise EcgflowError(f"{subject} takes numbers, text, lists and dicts, but holds {each!r}.")

    return json.loads(json.dumps(value, default=convert))
