"""A file or a folder in place of a dataset's name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ecgflow import registry
from ecgflow.errors import EcgflowError
from ecgflow.utils.components import Component

_WITH_PATH = ("manifest", "folders", "challenge")


def resolve_dataset(name: str, options: Mapping[str, Any] | None, root: str | None) -> Component:
    """The path becomes absolute, so that a run's config works from any folder."""
    options = dict(options or {})
    if name not in registry.available("dataset"):
        if (path := Path(name).expanduser()).exists():
            name, options["path"] = "folders" if path.is_dir() else "manifest", name
        elif path.suffix or len(path.parts) > 1:
            raise EcgflowError(f"data.dataset names {name}, which does not exist.")
    if name in _WITH_PATH and isinstance(options.get("path"), str):
        path = Path(options["path"]).expanduser()
        if root and not path.exists():  # It has moved, as with a run from another machine.
            moved = Path(root).expanduser() / (path.name if path.is_absolute() else path)
            path = moved if moved.exists() else path
        options["path"] = str(path.absolute())
    return Component.resolve("dataset", name, options)
