"""The first minutes of a WFDB record, or some of its leads, as a valid record of its own."""

import math
from pathlib import Path
from typing import Any

import wfdb

from ecgflow.io.wfdb_header import signal_file_sizes

# Tells our excerpts, which may be replaced by longer ones, from files that a user put there.
_MARK = "Excerpt downloaded by ecgflow."
_LEFT_OUT = "Downloaded by ecgflow without the signal file "
_COUNT_FIELD = 1
_LENGTH_FIELD = 3
_CHECKSUM_FIELD = 6


def frames_for(described: Any, seconds: float | None) -> int | None:
    """The length of an excerpt that covers `seconds`, or None if it takes the whole record."""
    if seconds is None or not described.sig_len or any(described.skew):
        return None
    # An even count, because format 212 packs samples in pairs.
    frames = 2 * math.ceil(seconds * described.fs / 2)
    can_be_cut = all(signal_file_sizes(described, frames).values())
    return frames if can_be_cut and frames < described.sig_len else None


def is_too_short(described: Any, seconds: float | None) -> bool:
    """Whether this is one of our excerpts, and `seconds` (None for all) need a longer one."""
    if _MARK not in described.comments:
        return False
    return seconds is None or described.sig_len < seconds * described.fs


def lacks_leads(described: Any, unneeded: str | None) -> bool:
    """Whether we left a signal file out, whose ending is not `unneeded`."""
    left_out = (line for line in described.comments if line.startswith(_LEFT_OUT))
    return any(not (unneeded and line.endswith(unneeded)) for line in left_out)


def leave_out(header: Path, ending: str) -> None:
    """Make the header describe a record without the signal files that have this ending."""
    first, signals, comments = _lines_of(header)
    if files := sorted({fields[0] for fields in signals if fields[0].endswith(ending)}):
        kept = [fields for fields in signals if fields[0] not in files]
        first[_COUNT_FIELD] = str(len(kept))
        _write(header, [first, *kept], comments + [f"# {_LEFT_OUT}{file}" for file in files])


def shorten_header(header: Path, frames: int) -> None:
    """Make the header describe signal files that were cut after `frames`."""
    record = wfdb.rdrecord(
        str(header.with_suffix("")), sampto=frames, physical=False, smooth_frames=False
    )
    first, signals, comments = _lines_of(header)
    first[_LENGTH_FIELD] = str(frames)
    for fields, samples in zip(signals, record.e_d_signal, strict=True):
        if len(fields) > _CHECKSUM_FIELD:
            fields[_CHECKSUM_FIELD] = str((int(samples.sum()) + 2**15) % 2**16 - 2**15)
    _write(header, [first, *signals], [*comments, f"# {_MARK}"])


def _lines_of(header: Path) -> tuple[list[str], list[list[str]], list[str]]:
    """The text is edited in place: wfdb refuses to write some headers that it reads."""
    lines = [line.strip() for line in header.read_text("latin-1").splitlines()]
    first, *signals = (line.split() for line in lines if line and not line.startswith("#"))
    return first, signals, [line for line in lines if line.startswith("#")]


def _write(header: Path, lines: list[list[str]], comments: list[str]) -> None:
    header.write_text("\n".join([*map(" ".join, lines), *comments]) + "\n", "latin-1")
