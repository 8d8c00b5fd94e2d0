"""WFDB headers, and whether their files hold what they describe."""

import math
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, time
from functools import lru_cache
from pathlib import Path
from typing import Any

from ecgflow.errors import EcgflowError
from ecgflow.io.limits import DamageError, blaming, check_channels, check_claim
from ecgflow.io.plain_wfdb import plain_header

NOTHING = "~"  # WFDB's name for a gap between segments, or for a signal without a file.
_BITS_PER_SAMPLE = {"8": 8, "80": 8, "212": 12, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32}
_THREE_IN_FOUR_BYTES, _FLAC = ("310", "311"), ("508", "516", "524")
_LARGEST_HEADER, _LONGEST_NAME = 1 << 24, 255
_RECORD_LINE = re.compile(r"\S+\s+(\d+)(\s+[\d.]+(/[-\d.()]+)?(\s+\d+(\s.*)?)?)?")
_PLAIN_RECORD_LINE = re.compile(r"[-\w]+(/\d+)?(\s+\S+){1,5}", re.ASCII)
_CLOCKS = ("%H:%M:%S", "%H:%M:%S.%f", "%M:%S", "%M:%S.%f")
_DATES = ("%d/%m/%Y", "%Y-%m-%d", "%d-%m-%Y", "%Y/%m/%d")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def header_of(path: Path) -> Path | None:
    """From the header itself, a signal file that it names, or the name without an ending."""
    if path.suffix == ".hea" and path.is_file():
        return path
    if (header := Path(f"{path}.hea")).is_file():
        return header
    if path.suffix in (".dat", ".mat") and path.is_file():
        header = path.with_suffix(".hea")
        if header.is_file() and (path.suffix == ".dat" or path.name in _text(header)):
            return header
    return None


def read_header(header: Path) -> Any:
    """Callers share the result, and must not change it."""
    return _parsed(header.absolute(), header, _text(header))


def start_of(header: Path) -> datetime | time | None:
    """Midnight without a date is what WFDB's tools write for no time."""
    clock = day = None
    for word in _lines(_text(header))[0].split()[4:]:
        clock = _parsed_as(word, _CLOCKS) if clock is None else clock
        day = day or _parsed_as(re.sub("[A-Za-z]{3}", _month, word), _DATES)
    if clock is not None and day:
        return datetime.combine(day.date(), clock.time())
    return None if clock is None or clock.time() == time() else clock.time()


def _month(name: re.Match[str]) -> str:
    """As a number, since strptime would expect the names of the user's language."""
    return str(_MONTHS.index(own) + 1) if (own := name[0].lower()) in _MONTHS else own


def _parsed_as(word: str, forms: tuple[str, ...]) -> datetime | None:
    for form in forms:
        with suppress(ValueError):
            return datetime.strptime(word, form)
    return None


@contextmanager
def as_wfdb_takes_it(header: Path, files: Iterable[str] = ()) -> Iterator[str]:
    """The record's name for wfdb, which reads a header only from its file.

    The Challenges' headers begin with a file's name, or put the date first. For such a one, a
    temporary folder gets a plain header, and links to the signal files.
    """
    first, *rest = _lines(_text(header))
    when = zip(first.split()[4:], ("%H:%M:%S", "%d/%m/%Y"), strict=False)
    if _PLAIN_RECORD_LINE.fullmatch(first) and all(_parsed_as(w, (form,)) for w, form in when):
        yield str(header.absolute().with_suffix(""))
        return
    name, *numbers = first.split()[:4]
    with tempfile.TemporaryDirectory() as folder:
        line = " ".join(["".join(["record", *name.partition("/")[1:]]), *numbers])
        comments = re.findall(r"^\s*(#[^\r\n]*)", _text(header), re.MULTILINE)
        Path(folder, "record.hea").write_text("\n".join([line, *rest, *comments]), "latin-1")
        for file in set(files) - {NOTHING}:
            try:
                Path(folder, file).symlink_to(sibling(header, file).absolute())
            except OSError:  # Windows lets few users make links.
                shutil.copy(sibling(header, file), folder)
        yield str(Path(folder, "record"))


def _lines(text: str) -> list[str]:
    lines = (line.strip() for line in re.split(r"[\r\n]", text))
    return [line for line in lines if line and not line.startswith("#")]


def diagnosis_codes(header: Path) -> list[str] | None:
    """From the Dx comment of the PhysioNet/CinC Challenges. None if there is no such line."""
    line = re.search(r"^\s*#\s*Dx\s*:(.*)", _text(header), re.MULTILINE | re.IGNORECASE)
    return line and [code.strip() for code in line[1].split(",") if code.strip()]


def _text(header: Path) -> str:
    if header.stat().st_size > _LARGEST_HEADER:
        raise EcgflowError(f"{header} is over {_LARGEST_HEADER >> 20} MiB, and no WFDB header.")
    return header.read_bytes().removeprefix(b"\xef\xbb\xbf").decode("latin-1")


@lru_cache(maxsize=64)
def _parsed(place: Path, header: Path, text: str) -> Any:
    if plain := plain_header(text):
        check_channels(header, plain.n_sig)
        return plain
    import wfdb

    lines = _lines(text)
    with blaming(header, "WFDB record"):
        # wfdb would read a rate such as -250 or 1e3 as its default, or as 1.
        if not lines or not (first := _RECORD_LINE.fullmatch(lines[0])):
            raise DamageError("it must begin with the name, the signals, the rate and the length")
        check_channels(header, int(first[1]))
        with as_wfdb_takes_it(header) as name:
            described = wfdb.rdheader(name)
        listed = getattr(described, "n_seg", described.n_sig)
        if len(lines) - 1 != listed:
            raise DamageError(f"it announces {listed} line(s), and has {len(lines) - 1}")
    # wfdb drops every character beyond ASCII, which would turn microvolts into volts.
    for number, line in enumerate(lines[1:]):
        if re.search(r"/(\xc2?\xb5|\xce\xbc)V", line):
            described.units[number] = "uV"
    return described


def signal_file_sizes(described: Any, frames: int) -> dict[str, int | None]:
    """The bytes that `frames` frames take in each signal file. None where it cannot be cut."""
    return {
        file: offset + math.ceil(frames * samples * bits / 8) if bits else None
        for file, (fmt, samples, offset) in _signal_files(described).items()
        for bits in [_BITS_PER_SAMPLE.get(fmt)]
    }


def _signal_files(described: Any) -> dict[str, tuple[str, int, int]]:
    """Each one's format, samples in a frame, and offset."""
    files: dict[str, tuple[str, int, int]] = {}
    for number, name in enumerate(described.file_name or []):
        own = (described.fmt[number], 0, described.byte_offset[number] or 0)
        fmt, samples, offset = files.get(name, own)
        files[name] = (fmt, samples + (described.samps_per_frame[number] or 1), offset)
    files.pop(NOTHING, None)
    return files


def checked_signal_files(header: Path) -> tuple[list[Path], int]:
    """Of a header without segments: its files, each present and long enough, and its frames."""
    described, files, held = read_header(header), [], []
    for name, (fmt, samples, offset) in _signal_files(described).items():
        files.append(file := sibling(header, name))
        if fmt in _FLAC:
            held.append(_flac_samples(file, offset) // samples)
            if held[-1] < (described.sig_len or 0):
                raise EcgflowError(
                    f"{file} is truncated: it has {held[-1]:,} frames, but its header describes "
                    f"{described.sig_len:,}. Copy or download it again."
                )
        elif bits := 32 / 3 if fmt in _THREE_IN_FOUR_BYTES else _BITS_PER_SAMPLE.get(fmt):
            check_claim(file, offset + math.ceil((described.sig_len or 0) * samples * bits / 8))
            held.append(int((file.stat().st_size - offset) * 8 / bits / samples))
        else:
            raise EcgflowError(f"{header} names the format {fmt}, which WFDB does not have.")
    frames = described.sig_len or min(held, default=0)
    if (skew := max((each or 0 for each in described.skew or []), default=0)) > frames:
        raise EcgflowError(f"{header} has a skew of {skew:,} frames, and only {frames:,} frames.")
    return files, frames


def _flac_samples(file: Path, offset: int) -> int:
    """Over all channels. The last is decoded, since the count is itself only a claim."""
    import soundfile

    with blaming(file, "FLAC file, or is truncated"), soundfile.SoundFile(file) as flac:
        flac.seek(flac.frames - 1)
        if not len(flac.read(1)):
            raise DamageError("it ends early")
        return (flac.frames - offset) * flac.channels


def sibling(header: Path, name: str) -> Path:
    file = header.parent / name
    if len(name) > _LONGEST_NAME or not file.is_file():
        raise EcgflowError(f"{file} is missing. The header {header.name} refers to it.")
    return file
