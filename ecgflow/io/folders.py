"""The recordings in a folder, and what to call them."""

import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from ecgflow.errors import EcgflowError, abridged
from ecgflow.io.reading import Readers
from ecgflow.io.source import without_ending
from ecgflow.io.tables.side_tables import is_side_table
from ecgflow.io.wfdb_header import header_of, read_header

_log = logging.getLogger(__name__)

Ignored = Callable[[Path], bool]

_HIDDEN = re.compile(r"\.|~\$|__MACOSX$")


def recordings_in(folder: Path, readers: Readers, ignored: Ignored = lambda _: False) -> list[Path]:
    """At any depth, and each once. A WFDB record is given as its header."""
    files = sorted(file for file in _visible_files(folder, set()) if not ignored(file))
    headers = {file for file in files if file.suffix == ".hea"}
    parts = {part for header in headers for part in _parts_of(header)}
    # Annotations, and the notes of a MATLAB export.
    stems = {file.with_suffix("") for file in files if file.suffix in (".hea", ".mat")}
    names = {form for file in files for form in (file.name, without_ending(file).name)}
    found, skipped = [], []
    for file in files:
        if file in parts or (file.suffix != ".hea" and header_of(file) in headers):
            continue
        # A signal file without its header is kept, so that it is reported.
        if (readers.accepting(file) or file.suffix == ".dat") and not is_side_table(file, names):
            found.append(file)
        elif file.with_suffix("") not in stems:
            skipped.append(str(file.relative_to(folder)))
    if skipped:
        _log.info("%s: %d file(s) are no recordings: %s", folder, len(skipped), abridged(skipped))
    return found


def named_recordings(
    arguments: Iterable[str | os.PathLike[str]],
    readers: Readers,
    ignored: Ignored = lambda _: False,
) -> dict[str, Path]:
    """Each recording once, under its path within its folder, or in full where that is ambiguous."""
    short: dict[Path, Path] = {}
    seen = set()
    for given in (Path(argument).expanduser() for argument in arguments):
        is_folder = given.is_dir() and not readers.accepting(given)
        for file in (is_folder and recordings_in(given, readers, ignored)) or [given]:
            path = _as_header(file)
            if (place := os.path.normpath(path.absolute())) not in seen:
                seen.add(place)
                is_inside = is_folder and file != given
                short[file] = path.relative_to(given) if is_inside else Path(path.name or path)
    return dict(zip(record_names(short), short, strict=True))


def _as_header(path: Path) -> Path:
    try:
        return header_of(path) or path
    except (EcgflowError, OSError):  # It is reported in its turn.
        return path


def place_of(name: str, folder: Path) -> Path:
    """Where a recording's results go. A name may be a whole path, and must not lead outside."""
    return folder.joinpath(*(p for p in Path(name).parts if p not in ("..", Path(name).anchor)))


def record_names(short_of: Mapping[Path, Path]) -> list[str]:
    """Distinct names for distinct paths: the short form without its ending, or else the path."""
    stems = [without_ending(short) if short.name else short for short in short_of.values()]
    counts = Counter(stems)
    return [
        path_text(path if counts[stem] > 1 or stem in short_of else stem)
        for path, stem in zip(short_of, stems, strict=True)
    ]


def path_text(path: Path) -> str:
    """For tables and JSON. A file's name may be in no encoding at all."""
    return os.fsencode(path.as_posix()).decode(errors="backslashreplace")


def _visible_files(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Links are followed, but never in a circle."""
    if (real := folder.resolve()) in seen:
        return
    for path in folder.iterdir():
        if not _HIDDEN.match(path.name):
            yield from _visible_files(path, seen | {real}) if path.is_dir() else [path]


def _parts_of(header: Path) -> list[Path]:
    """A damaged header is reported when it is read."""
    with suppress(EcgflowError, OSError):
        described = read_header(header)
        names = [f"{name}.hea" for name in getattr(described, "seg_name", None) or []]
        names += getattr(described, "file_name", None) or []
        return [header.parent / name for name in names if name != header.name]
    return []
