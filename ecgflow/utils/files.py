"""Where ecgflow keeps files, and how it writes them whole or not at all."""

import errno
import gc
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import platformdirs

from ecgflow.errors import EcgflowError

PRETRAINED = Path(__file__).parents[1] / "pretrained"
_SCRATCH, _LOCK = ".partial-", ".lock"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# A killed run's loader processes hold its lock until they notice, which takes up to five seconds.
_LOCK_PATIENCE_S = 7
_REPLACING_PAUSES_S = (0.05, 0.2, 0.5, 1, 2, 4, 0)


class InUseError(PermissionError):
    """A file could not be replaced. Its new content is in `kept`."""

    kept: Path


def cache_root() -> Path:
    return Path(os.environ.get("ECGFLOW_CACHE") or platformdirs.user_cache_dir("ecgflow"))


def data_root(given: str | Path | None = None) -> Path:
    """The folder that holds one subfolder per database."""
    return Path(given or os.environ.get("ECGFLOW_DATA") or cache_root() / "physionet").expanduser()


@contextmanager
def scratch_beside(path: Path) -> Iterator[Path]:
    """An unused name on `path`'s file system. Whatever is left under it is removed afterwards."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{_SCRATCH}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
    finally:
        remove(scratch)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A name to write a file or folder under. It becomes `path` only if the block succeeds."""
    with naming_a_full_disk(path), scratch_beside(path) as scratch:
        yield scratch
        # Or a power cut could keep the name and lose the content. NFS reports a full disk only now.
        for file in filter(Path.is_file, [scratch, *scratch.rglob("*")]):
            with file.open("r+b" if os.name == "nt" else "rb") as written:
                os.fsync(written.fileno())
        put_in_place(scratch, path)


def put_in_place(scratch: Path, path: Path) -> None:
    """Windows replaces no file that is open. A virus scanner or a viewer soon lets go of it."""
    for pause_s in _REPLACING_PAUSES_S:
        try:
            scratch.replace(path)
            return
        except PermissionError:
            gc.collect()  # A memory map of our own may be the holder.
            time.sleep(pause_s)
    kept = path.with_name(f"{path.stem}.new{path.suffix}")
    remove(kept)
    scratch.rename(kept)
    error = InUseError(
        f"{path} cannot be replaced, probably because another program has it open. It is as it "
        f"was, and the new content is in {kept.name} beside it. Close that program, and run the "
        "command again. `fit` goes on with --resume."
    )
    error.kept = kept
    raise error


@contextmanager
def naming_a_full_disk(path: Path) -> Iterator[None]:
    """The system's own error names no file."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def remove_scratch(folder: Path, name: str = "**/*") -> None:
    """What a killed process has left of `name`. The caller must hold the lock for writing it."""
    inner, _, ending = name.rpartition("/")
    for path in list(folder.glob(f"{inner or '.'}/{_SCRATCH}*-{ending}")):
        remove(path)


def is_unused(folder: Path) -> bool:
    """Absent, or with nothing but what a process killed at its very start would leave."""
    if not folder.is_dir():
        return not os.path.lexists(folder)
    return all(path.name == _LOCK or path.name.startswith(_SCRATCH) for path in folder.iterdir())


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Create a folder if need be, and keep other processes out of it."""
    from filelock import FileLock, Timeout

    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK, timeout=_LOCK_PATIENCE_S)
    try:
        lock.acquire()
    except Timeout:
        raise EcgflowError(f"Another process is working in {folder}.") from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows removes no open file.
            (folder / _LOCK).unlink()
        lock.release()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
