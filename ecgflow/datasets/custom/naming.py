"""A file, a folder or a database in place of a dataset's name."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ecgflow import registry
from ecgflow.datasets.custom.annotated import annotators_in
from ecgflow.datasets.databases import DATABASES, is_database_name
from ecgflow.errors import EcgflowError
from ecgflow.utils.components import Component
from ecgflow.utils.files import data_root

_WITH_PATH = ("manifest", "folders", "challenge", "annotated")
_FOR_ANNOTATIONS = {"annotations", "marks", "labels", "classes", "background_s"}


def resolve_dataset(
    name: str, options: Mapping[str, Any] | None, root: str | None, needs_marks: bool = False
) -> Component:
    """The path becomes absolute, so that a run's config works from any folder.

    `needs_marks` says that labels for whole files would be of no use.
    """
    options, known = dict(options or {}), registry.available("dataset")
    if name not in known or _is_users_folder(name, options):
        if (path := Path(name).expanduser()).exists():
            asks = needs_marks or bool(_FOR_ANNOTATIONS & set(options))
            name, options["path"] = _dataset_for(path, asks), name
        elif path.suffix or len(path.parts) > 1:
            raise EcgflowError(f"data.dataset names {name}, which does not exist.")
        elif _is_database(name, known, data_root(root)):
            name, options["database"] = "physionet", name
    if name in _WITH_PATH and isinstance(options.get("path"), str):
        path = Path(options["path"]).expanduser()
        if root and not path.exists():  # It has moved, as with a run from another machine.
            moved = Path(root).expanduser() / (path.name if path.is_absolute() else path)
            path = moved if moved.exists() else path
        options["path"] = str(path.absolute())
    return Component.resolve("dataset", name, options)


def _is_users_folder(name: str, options: Mapping[str, Any]) -> bool:
    """A folder of classes keeps a name that ecgflow took only after its first release."""
    if name not in registry.YIELDING["dataset"] or registry.origin("dataset", name) != "ecgflow":
        return False
    is_published = any(Path(name, each, "RECORDS").is_file() for each in ("", "training"))
    is_named = {"path", "database"} & set(options)
    return Path(name).is_dir() and not is_named and not (is_published or name == "physionet")


def _dataset_for(path: Path, asks_for_annotations: bool) -> str:
    """Records that all lie in subfolders have those as their classes, unless more is asked."""
    if not path.is_dir():
        return "manifest"
    may_be_annotated = asks_for_annotations or any(path.glob("*.hea"))
    return "annotated" if may_be_annotated and annotators_in(path) else "folders"


def _is_database(name: str, datasets: list[str], root: Path) -> bool:
    """A misspelt dataset should not be looked for on PhysioNet."""
    if name in DATABASES or not is_database_name(name):
        return name in DATABASES
    is_misspelt = difflib.get_close_matches(name, datasets, 1, 0.8)
    return (root / name).is_dir() or (not is_misspelt and name.endswith("db"))
