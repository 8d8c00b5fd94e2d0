"""The commonest form of a WFDB record, read without the wfdb package.

That package takes some 10 ms to parse a header of twelve leads, and does so for every read, which
is most of the time for a cohort of short records. It still reads whatever is not plain.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_RECORD = re.compile(r"[-\w]+ (\d+) ([1-9]\d*) ([1-9]\d*)", re.ASCII)
_SIGNAL = re.compile(
    r"(?P<file>[-\w]+\.\w+) (?P<fmt>16|212)(?:x1)?(?:\+(?P<offset>\d+))? "
    r"(?P<gain>\d+(?:\.\d+)?)(?:\((?P<baseline>-?\d+)\))?(?:/(?P<unit>\w+))? "
    r"\d+ (?P<zero>-?\d+) -?\d+ -?\d+ 0 (?P<name>[A-Za-z][\w ]*)",
    re.ASCII,
)
_UNCALIBRATED_GAIN = 200.0
_MISSING = {"16": -(2**15), "212": -(2**11)}


@dataclass(frozen=True)
class PlainHeader:
    """With the names and values of wfdb's own header. All signals are in one file."""

    n_sig: int
    fs: int
    sig_len: int
    file_name: list[str]
    fmt: list[str]
    byte_offset: list[int | None]
    adc_gain: list[float]
    baseline: list[int]
    units: list[str]
    sig_name: list[str]
    samps_per_frame: list[int]
    skew: list[None]
    comments: list[str]

    def read(
        self, file: Path, numbers: Sequence[int], start: int, stop: int
    ) -> NDArray[np.float64]:
        """[signal, sample], in the header's units."""
        first, end, offset = start * self.n_sig, stop * self.n_sig, self.byte_offset[0] or 0
        if self.fmt[0] == "16":
            digits = np.fromfile(file, "<i2", end - first, offset=offset + 2 * first)
        else:
            digits = _unpacked(file, offset, first, end)
        digits = digits.reshape(stop - start, self.n_sig).T[list(numbers)]
        baseline, gain = (
            np.take(each, numbers)[:, None] for each in (self.baseline, self.adc_gain)
        )
        return np.where(digits == _MISSING[self.fmt[0]], np.nan, (digits - baseline) / gain)


def plain_header(text: str) -> PlainHeader | None:
    """None for any other header, right or wrong."""
    lines = [line for line in map(str.strip, text.splitlines()) if line]
    comments = [line.strip(" \t#") for line in lines if line.startswith("#")]
    first, *rest = [line for line in lines if not line.startswith("#")] or [""]
    if not (
        text.isascii() and (record := _RECORD.fullmatch(first)) and int(record[1]) == len(rest)
    ):
        return None
    signals = [found for line in rest if (found := _SIGNAL.fullmatch(line))]
    if len(signals) < len(rest) or len({s.group("file", "fmt", "offset") for s in signals}) != 1:
        return None
    return PlainHeader(
        n_sig=len(signals),
        fs=int(record[2]),
        sig_len=int(record[3]),
        file_name=[each["file"] for each in signals],
        fmt=[each["fmt"] for each in signals],
        byte_offset=[int(each["offset"]) if each["offset"] else None for each in signals],
        adc_gain=[float(each["gain"]) or _UNCALIBRATED_GAIN for each in signals],
        baseline=[int(each["baseline"] or each["zero"]) for each in signals],
        units=[each["unit"] or "mV" for each in signals],
        sig_name=[each["name"] for each in signals],
        samps_per_frame=[1] * len(signals),
        skew=[None] * len(signals),
        comments=comments,
    )


def _unpacked(file: Path, offset: int, first: int, end: int) -> NDArray[np.int16]:
    """Format 212 has two samples of 12 bits in three bytes. An odd last one has only two."""
    pairs = (end + 1) // 2 - first // 2
    stored = np.fromfile(file, np.uint8, 3 * pairs, offset=offset + first // 2 * 3)
    if len(stored) < 3 * pairs - end % 2:
        raise ValueError("it ends early")
    a, both, b = np.pad(stored, (0, 3 * pairs - len(stored))).reshape(-1, 3).T.astype(np.int16)
    digits = np.column_stack([a | (both & 15) << 8, b | (both >> 4) << 8]).ravel()
    return (digits[first % 2 :][: end - first] << 4) >> 4  # Which spreads the sign.
