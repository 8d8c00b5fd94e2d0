"""The signal and the beats, packed for the page's scripts. data.js unpacks them."""

import base64
import zlib
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter, resample_poly, sosfiltfilt

from ecgflow.analysis.corrections import LABELS
from ecgflow.analysis.result import Result
from ecgflow.io.gaps import fill_gaps
from ecgflow.io.stream import Stream
from ecgflow.metrics import stretches
from ecgflow.metrics.events import Times

HIGH_PASS_HZ = 0.3
_HIGHEST_FS = 256
_STEP_MV = 0.01  # A tenth of a millimetre on the grid.
_MISSING = -(2**15)
_MOST_VALUES = 4_000_000  # Even as pure noise, these leave the page under 15 MB.
_LONGEST_EXCERPT_S, _MARGIN_S = 600, 4


def holds_all(stream: Stream) -> bool:
    return stream.samples * _ratio(stream) * len(stream.leads) <= _MOST_VALUES


def packed_signal(stream: Stream, wanted: Times) -> dict[str, Any]:
    """The whole signal where it is small enough, and else the wanted stretches."""
    ratio = _ratio(stream)
    fs, total = stream.fs * float(ratio), int(stream.samples * ratio)
    spans = np.array([[0, np.inf]]) if holds_all(stream) else stretches.joined(wanted)
    edges = (spans * fs + [-2, 2]).clip(0, total).astype(int)
    edges = stretches.joined(edges).astype(int)
    step, packer, parts = round(_LONGEST_EXCERPT_S * fs), zlib.compressobj(), []
    excerpts = [
        (a, min(a + step, end)) for first, end in edges.tolist() for a in range(first, end, step)
    ]
    for first, end in excerpts:
        # Differences are small, and so pack well. They wrap around, here and in the page alike.
        steps = np.diff(_shown(stream, ratio, first, end), prepend=np.int16(0))
        parts.append(packer.compress(steps.astype("<i2").tobytes()))
    return {
        "fs": fs,
        "leads": stream.leads,
        "stepMv": _STEP_MV,
        "excerpts": excerpts,
        "values": base64.b64encode(b"".join([*parts, packer.flush()])).decode(),
    }


def packed_beats(result: Result) -> dict[str, str]:
    """A label is its place in LABELS counted from 1, and 0 is none."""

    def numbered(labels: NDArray[np.str_]) -> NDArray[np.uint8]:
        return sum(
            ((labels == name) * n for n, name in enumerate(LABELS, 1)), 0 * (labels == "")
        ).astype("u1")

    arrays = {
        "steps": np.diff(result.findings.samples, prepend=0).astype("<f8"),
        "group": result.groups.of_beat.astype("u1"),
        "model": numbered(result.findings.labels),
        "byGroup": numbered(result.reviewed[0]),
        "byBeat": numbered(result.reviewed[1]),
    }
    return {
        key: base64.b64encode(zlib.compress(own.tobytes())).decode() for key, own in arrays.items()
    }


def _ratio(stream: Stream) -> Fraction:
    return min(Fraction(1), Fraction(_HIGHEST_FS / stream.fs).limit_denominator(200))


def _shown(stream: Stream, ratio: Fraction, first: int, end: int) -> NDArray[np.int16]:
    """[lead, sample] at the page's rate, without the baseline's wander."""
    up, down = ratio.as_integer_ratio()
    margin = round(_MARGIN_S * stream.fs)
    offset = max(0, first * down // up - margin) // down * down
    raw = stream.read(offset, end * down // up + margin)
    filled, gaps = map(np.stack, zip(*(fill_gaps(lead, stream.fs) for lead in raw), strict=True))
    filled = filled - np.median(filled, 1, keepdims=True)
    high_pass = butter(2, HIGH_PASS_HZ, "highpass", fs=stream.fs * up / down, output="sos")
    signal = resample_poly(filled, up, down, axis=1, padtype="edge")
    signal = sosfiltfilt(high_pass, signal, padtype="even", padlen=min(margin, signal.shape[1] - 1))
    places = np.arange(first, end) - offset * up // down
    steps = np.rint(signal[:, places] / _STEP_MV).clip(-2047, 2047).astype(np.int16)
    return np.where(gaps[:, (places * down // up).clip(max=gaps.shape[1] - 1)], _MISSING, steps)
