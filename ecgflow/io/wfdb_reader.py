"""PhysioNet's WFDB format, through the wfdb package."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, unknown_name
from ecgflow.io.channels import distinct_names, is_ecg, millivolts_per
from ecgflow.io.record import Record, find_leads

_BITS_PER_SAMPLE = {"8": 8, "80": 8, "212": 12, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32}
_NOTHING = "~"  # WFDB's name for a gap between segments, or for a signal without a file.


class WfdbReader:
    def accepts(self, path: Path) -> bool:
        return _header_of(path) is not None

    def files(self, path: Path) -> list[Path]:
        header = _header_of(path)
        if header is None:
            raise EcgflowError(f"There is no WFDB header for {path}.")
        return _checked_files(header)

    def read(
        self,
        path: Path,
        *,
        fs: float | None = None,
        leads: str | Sequence[str] | None = None,
        units: str | None = None,
        end_s: float | None = None,
    ) -> Record:
        if units is not None and millivolts_per(units) is None:
            raise unknown_name("unit", units, ["V", "mV", "uV"])
        header = self.files(path)[0]
        described = read_header(header)
        frames = None
        if end_s is not None and described.sig_len:
            frames = min(described.sig_len, math.ceil(end_s * described.fs))
        with _blaming(header):
            # By default wfdb would average faster channels down to the frame rate.
            stored = wfdb.rdrecord(str(header.with_suffix("")), sampto=frames, smooth_frames=False)

        names = distinct_names(stored.sig_name or [])
        unit_of = [units or unit or "" for unit in stored.units or []]
        channels = [i for i, name in enumerate(names) if is_ecg(name, unit_of[i])]
        if not channels:
            listing = ", ".join(f"{n} ({unit})" for n, unit in zip(names, unit_of, strict=True))
            raise EcgflowError(f"{header} has no ECG channel. It holds: {listing or 'nothing'}.")
        if leads is not None:
            chosen = find_leads(leads, [names[i] for i in channels], str(header))
            channels = [channels[position] for position in chosen]

        rate = float(stored.fs * max(stored.samps_per_frame[i] for i in channels))
        if fs is not None and not math.isclose(fs, rate, rel_tol=1e-4):
            raise EcgflowError(
                f"{header} states {rate:g} Hz, not the {fs:g} Hz given. Leave the rate out, or "
                "correct the header."
            )
        signals = [stored.e_p_signal[i] * millivolts_per(unit_of[i]) for i in channels]
        return Record(_at_fastest_rate(signals), rate, [names[i] for i in channels], header.stem)


def read_header(header: Path) -> Any:
    with _blaming(header):
        return wfdb.rdheader(str(header.with_suffix("")))


def signal_file_sizes(described: Any, frames: int) -> dict[str, int | None]:
    """The bytes that `frames` frames take in each signal file. None where the format hides it."""
    sizes: dict[str, int | None] = {}
    for file in dict.fromkeys(described.file_name or []):
        signals = [i for i, name in enumerate(described.file_name) if name == file]
        bits = _BITS_PER_SAMPLE.get(described.fmt[signals[0]])
        samples = frames * sum(described.samps_per_frame[i] or 1 for i in signals)
        offset = described.byte_offset[signals[0]] or 0
        sizes[file] = offset + math.ceil(samples * bits / 8) if bits else None
    sizes.pop(_NOTHING, None)
    return sizes


def _header_of(path: Path) -> Path | None:
    candidates = [Path(f"{path}.hea")]
    if path.suffix in (".hea", ".dat", ".mat") and path.is_file():
        candidates.append(path.with_suffix(".hea"))
    return next((header for header in candidates if header.is_file()), None)


def _checked_files(header: Path, *, is_segment: bool = False) -> list[Path]:
    """The header and all that it refers to, each present and long enough."""
    described = read_header(header)
    files = [header]
    if isinstance(described, wfdb.MultiRecord):
        if is_segment:
            raise EcgflowError(f"{header} is a segment, and cannot have segments of its own.")
        for segment in described.seg_name:
            if segment != _NOTHING:
                files += _checked_files(_sibling(header, f"{segment}.hea"), is_segment=True)
        return files
    for name, needed in signal_file_sizes(described, described.sig_len or 0).items():
        file = _sibling(header, name)
        if needed and file.stat().st_size < needed:
            raise EcgflowError(
                f"{file} is truncated: it has {file.stat().st_size:,} bytes, but its header "
                f"describes {needed:,}. Copy or download it again."
            )
        files.append(file)
    return files


def _sibling(header: Path, name: str) -> Path:
    file = header.parent / name
    if not file.is_file():
        raise EcgflowError(f"{file} is missing. The header {header.name} refers to it.")
    return file


def _at_fastest_rate(signals: list[NDArray[np.float64]]) -> NDArray[np.float32]:
    length = max(len(signal) for signal in signals)
    rows = np.empty((len(signals), length), dtype=np.float32)
    for row, signal in zip(rows, signals, strict=True):
        if len(signal) < length:
            positions = np.arange(length) * (len(signal) / length)
            signal = np.interp(positions, np.arange(len(signal)), signal)
        row[:] = signal
    return rows


@contextmanager
def _blaming(header: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # wfdb reports a malformed file with any type of exception.
        raise EcgflowError(
            f"{header} is not a readable WFDB record: {type(error).__name__}: {error}"
        ) from error
