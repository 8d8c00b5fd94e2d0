"""What is refused as no real recording, before anything of that size is allocated."""

import importlib.util
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ecgflow.errors import EcgflowError

MOST_CHANNELS = 1024
MOST_UNNAMED_CHANNELS = 32  # More are rather many recordings than one.
_RATES_HZ = (1, 100_000)
_LONGEST_DAYS = 366
# Deflate, which MATLAB, NumPy and Excel use, cannot do better than 1,032 to 1.
_MOST_COMPRESSION = 1100
_FREELY_UNPACKED, _MOST_PACKING = 1 << 28, 200  # An ECG packs about five times.
# Gaps take no room in a file, so its size does not bound them.
_GAP_SAMPLES, _GAP_RATIO = 10_000_000, 100


def check_size(what: object, fs: float, samples: int) -> None:
    if not _RATES_HZ[0] <= fs <= _RATES_HZ[1]:
        raise EcgflowError(
            f"{what} has a rate of {fs:g} Hz. The limit is {_RATES_HZ[0]} to {_RATES_HZ[1]:,} Hz."
        )
    if not samples:
        raise EcgflowError(f"{what} holds no samples.")
    if (days := samples / fs / 86_400) > _LONGEST_DAYS:
        raise EcgflowError(f"{what} lasts {days:,.0f} days. The limit is {_LONGEST_DAYS}.")


def check_channels(what: object, count: int) -> None:
    if count > MOST_CHANNELS:
        raise EcgflowError(f"{what} has {count:,} channels. The limit is {MOST_CHANNELS:,}.")


def check_gaps(what: object, stored: int, missing: float) -> None:
    if missing > max(_GAP_SAMPLES, _GAP_RATIO * stored):
        raise EcgflowError(
            f"{what} holds {stored:,} samples, and its times put {missing:,.0f} missing ones "
            f"between them. The limit is {_GAP_RATIO} times as many. Split it into recordings."
        )


def check_claim(path: Path, claimed: int, compressed: bool = False) -> None:
    size = path.stat().st_size
    if claimed > size * (_MOST_COMPRESSION if compressed else 1):
        raise EcgflowError(
            f"{path} is truncated: it has {size:,} bytes, but its header describes {claimed:,}. "
            "Copy or download it again."
        )
    check_unpacked(path, claimed)


def check_memory(what: object, needed: int) -> None:
    if not hasattr(os, "sysconf"):  # Windows refuses the allocation itself.
        return
    if needed > (memory := os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")):
        raise EcgflowError(
            f"{what} needs {needed / 2**30:,.1f} GiB in one piece, and this machine has "
            f"{memory / 2**30:.1f}. `predict` and `inspect` read most formats bit by bit."
        )


def check_unpacked(path: Path, size: int) -> None:
    """A small file must not unpack to one that takes hours, or fills the disk."""
    if size > max(_FREELY_UNPACKED, _MOST_PACKING * path.stat().st_size):
        raise EcgflowError(
            f"{path} unpacks to over {_MOST_PACKING} times its size, which is the limit past "
            f"{_FREELY_UNPACKED >> 20} MiB. If it is a recording, save it unpacked."
        )


def require_extra(path: Path, *modules: str) -> None:
    if missing := [name for name in modules if not importlib.util.find_spec(name)]:
        raise EcgflowError(
            f"Reading {path} needs {' and '.join(missing)}. Install with: "
            "pip install 'ecgflow[formats]'"
        )


class DamageError(ValueError):
    """What is wrong with a file, as a clause for `blaming`."""


@contextmanager
def blaming(path: Path, kind: str) -> Iterator[None]:
    """Libraries report a malformed file with any type of exception, in words of their own."""
    try:
        yield
    except (EcgflowError, PermissionError):
        raise
    except MemoryError:
        raise EcgflowError(f"{path} is damaged, or needs more memory than there is.") from None
    except Exception as error:
        cause = (
            error
            if isinstance(error, DamageError)
            else "it is damaged, cut short or another format"
        )
        raise EcgflowError(
            f"{path} is not a readable {kind}: {cause}. Copy or export it again."
        ) from error
