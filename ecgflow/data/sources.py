"""A key for the content of a cohort's files, without reading them all at each start."""

import hashlib
import json
import os
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from ecgflow.datasets.dataset import Recording
from ecgflow.io.reading import Readers
from ecgflow.utils.files import cache_root, write_text
from ecgflow.utils.progress import progress

# A file that changes twice within one tick of its file system's clock keeps its times.
_COARSEST_TICK_NS = 2 * 10**9

_Stamps = dict[str, list[int]]


@dataclass(frozen=True)
class Sources:
    key: str
    stamps: _Stamps  # Of each file, when the key was made.

    @classmethod
    def of(cls, recordings: Sequence[Recording], readers: Readers, settings: str) -> Self:
        """The last key of these paths still holds if no file or folder has been touched since."""
        digest = hashlib.sha256(settings.encode())
        for recording in recordings:
            digest.update(json.dumps(vars(recording) | {"path": None}).encode())
        places = json.dumps([os.getcwd(), *(str(each.path) for each in recordings)]).encode()  # noqa: PTH109
        name = hashlib.sha256(digest.digest() + places).hexdigest()[:32]
        memo = cache_root() / "sources" / f"{name}.json"
        with suppress(OSError, ValueError, TypeError):  # Then the files themselves are read.
            key, stamps, folders = json.loads(memo.read_bytes())
            if _stamps([*stamps, *folders]) == stamps | folders:
                return cls(key, stamps)

        started_ns, stamps, content = time.time_ns(), {}, {}
        paths = dict.fromkeys(each.path for each in recordings)  # Many may be stretches of one.
        around = {place for path in paths for place in (path, path.parent)}
        folders = _stamps(str(place) for place in around if place.is_dir())
        for path in progress(paths, "Checking files", "file"):
            files = readers.files(path)
            stamps |= _stamps(map(str, files))
            content[path] = b"".join(map(_digest_of, files))
        for recording in recordings:
            digest.update(content[recording.path])
        key = digest.hexdigest()[:32]
        newest_ns = max((max(stamp[:2]) for stamp in (stamps | folders).values()), default=0)
        if newest_ns < started_ns - _COARSEST_TICK_NS:
            write_text(memo, json.dumps([key, stamps, folders]))
        return cls(key, stamps)

    def changed(self) -> list[str]:
        """By their time of change and their size."""
        now = _stamps(self.stamps)
        return [file for file, stamp in self.stamps.items() if stamp[1:3] != now[file][1:3]]


def _stamps(files: Iterable[str]) -> _Stamps:
    """Copying a file can keep its mtime, but not its ctime and its inode."""
    states = ((file, os.stat(file)) for file in files)  # noqa: PTH116
    return {file: [s.st_ctime_ns, s.st_mtime_ns, s.st_size, s.st_ino] for file, s in states}


def _digest_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
