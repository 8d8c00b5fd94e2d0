"""Going through a recording with a detector."""

import hashlib
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.io.leads import main_lead
from ecgflow.io.stream import Stream
from ecgflow.utils.files import PRETRAINED

if TYPE_CHECKING:
    from ecgflow.preprocessing.detection.network import QrsNetwork

LEARNED, PAN_TOMPKINS = "qrs", "pan-tompkins"
_LOWEST_RATE_HZ = 80
_BLOCK_S, _MARGIN_S = 300, 10  # Either detector judges by the seconds around a beat.
_ONE_COMPLEX_S = 0.1
_HUMAN_BPM, _BEATS_FOR_A_RATE = (20, 290), 5


class Found(NamedTuple):
    """In samples at the recording's rate."""

    beats: NDArray[np.int64]
    unreadable: NDArray[np.int64]  # [stretch, its first sample and its end]
    rate_beyond: float | None = None  # In beats a minute, if it is no human's.
    lost_by_lead: tuple[NDArray[np.int64], ...] = ()  # Each lead's own stretches, where known.

    @classmethod
    def given(cls, beats: NDArray[np.int64]) -> "Found":
        return cls(beats, np.empty((0, 2), np.int64))

    def is_lost(self, leads: Sequence[int], samples: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Whether none of the leads holds an ECG there."""
        if not self.lost_by_lead:
            return np.zeros(len(samples), bool)
        passed = [np.searchsorted(self.lost_by_lead[n].ravel(), samples, "right") for n in leads]
        return np.asarray(np.all(np.array(passed) % 2, 0))


def find_beats(
    stream: Stream, detector: str = LEARNED, start_s: float = 0.0, end_s: float | None = None
) -> Found:
    """`detector` is a name or a run folder. pan-tompkins reads lead II, or else the first lead.

    Blocks lie on one grid, so that a stretch has the same beats as the whole record has there.
    """
    if (fs := stream.fs) < _LOWEST_RATE_HZ:
        raise EcgflowError(
            f"Finding beats needs {_LOWEST_RATE_HZ} Hz or more, and {stream.name} has {fs:g}. "
            "Give them with --annotations."
        )
    block = round(_BLOCK_S * fs)
    start, end = round(start_s * fs), int(min(stream.samples, round((end_s or np.inf) * fs, 0)))
    firsts = range(start // block * block, end, block)
    blocks = [_in_block(stream, detector, first, first + block) for first in firsts]
    beats = np.concatenate([np.empty(0, np.int64), *(each.beats for each in blocks)])
    # Two blocks may place one complex on either side of their border.
    beats = beats[np.diff(beats, prepend=-np.inf) >= _ONE_COMPLEX_S * fs]
    beats = beats[(beats >= start) & (beats < end)]
    stretches = np.vstack([np.empty((0, 2), np.int64), *(each.unreadable for each in blocks)])
    # An edge that comes twice has no length, or joins two stretches.
    edges, counts = np.unique(stretches.clip(start, end), return_counts=True)
    rates = [each.rate_beyond for each in blocks if each.rate_beyond]
    rate = float(np.median(rates)) if rates else _rate_beyond(beats / fs)
    by_lead = zip(*(each.lost_by_lead for each in blocks if each.lost_by_lead), strict=True)
    return Found(beats, edges[counts % 2 == 1].reshape(-1, 2), rate, tuple(map(np.vstack, by_lead)))


def detector_named(given: str | None) -> str:
    """A name that finds it from any folder. A run that is no detector is refused."""
    if given is None or given in (LEARNED, PAN_TOMPKINS):
        return given or LEARNED
    _network(given)
    return str(_folder(given))


def detector_version(detector: str) -> str:
    """It changes with the weights."""
    weights = _folder(detector) / "checkpoints" / "best.ckpt"
    if detector == PAN_TOMPKINS or not weights.is_file():
        return detector
    return _digest(weights, weights.stat().st_mtime_ns)


@lru_cache(maxsize=2)
def _digest(file: Path, changed_ns: int) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


def _in_block(stream: Stream, detector: str, first: int, end: int) -> Found:
    margin, main = round(_MARGIN_S * stream.fs), main_lead(stream.leads)
    offset = max(0, first - margin)
    if detector == PAN_TOMPKINS:
        from ecgflow.preprocessing.detection import pan_tompkins

        signal = stream.only([main]).read(offset, end + margin)[0]
        found = Found.given(pan_tompkins.in_block(signal, stream.fs))
    else:
        from ecgflow.preprocessing.detection import learned

        signal = stream.read(offset, end + margin)
        found = learned.in_block(_network(detector), signal, stream.fs, main)
    beats, stretches = found.beats + offset, (found.unreadable, *found.lost_by_lead)
    unreadable, *by_lead = ((each + offset).clip(first, end) for each in stretches)
    return Found(
        beats[(beats >= first) & (beats < end)], unreadable, found.rate_beyond, (*by_lead,)
    )


def _rate_beyond(times: NDArray[np.float64]) -> float | None:
    if len(times) < _BEATS_FOR_A_RATE:
        return None
    rate = 60 / float(np.median(np.diff(times)))
    return None if _HUMAN_BPM[0] <= rate <= _HUMAN_BPM[1] else rate


def _network(detector: str) -> "QrsNetwork":
    return _loaded(_folder(detector), detector_version(detector))


def _folder(detector: str) -> Path:
    return PRETRAINED / LEARNED if detector == LEARNED else Path(detector).expanduser().absolute()


@lru_cache(maxsize=2)
def _loaded(folder: Path, version: str) -> "QrsNetwork":
    import torch

    from ecgflow.preprocessing.detection.network import QrsNetwork

    # Building it draws random weights, which must not change a training that is under way.
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        return QrsNetwork(folder)
