"""Where ecgflow keeps files, and how it writes them whole or not at all."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import platformdirs


def cache_root() -> Path:
    return Path(os.environ.get("ECGFLOW_CACHE") or platformdirs.user_cache_dir("ecgflow"))


def data_root(given: str | Path | None = None) -> Path:
    """The folder that holds one subfolder per database."""
    return Path(given or os.environ.get("ECGFLOW_DATA") or cache_root() / "physionet").expanduser()


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """An unused name on `path`'s file system. Whatever is left under it is removed afterwards."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
    finally:
        if scratch.is_dir():
            shutil.rmtree(scratch)
        else:
            scratch.unlink(missing_ok=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A name to write a file or folder under. It becomes `path` only if the block succeeds."""
    with scratch_beside(path) as scratch:
        yield scratch
        scratch.replace(path)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
