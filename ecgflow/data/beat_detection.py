"""Finding beats with SleepECG's form of the detector of Pan and Tompkins (1985)."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from scipy.signal import butter, sosfiltfilt

from ecgflow.errors import EcgflowError
from ecgflow.io.gaps import fill_gaps, runs_of
from ecgflow.io.leads import main_lead
from ecgflow.io.stream import Stream

_LOWEST_RATE_HZ = 80
_BLOCK_S, _SETTLING_S = 300, 10  # The detector's thresholds adapt to the last few beats.
_SHORTEST_S = 2  # What the detector learns its first thresholds from.
_QRS_HZ, _PEAK_REACH_S, _REFRACTORY_S = (1, 35), 0.08, 0.2
_FLAT_MV = 0.02


def detect_beats(
    stream: Stream, start_s: float = 0.0, end_s: float | None = None
) -> NDArray[np.int64]:
    """The samples of the beats in lead II, or else in the first lead.

    Blocks lie on one grid, so that a stretch has the same beats as the whole record has there.
    """
    if (fs := stream.fs) < _LOWEST_RATE_HZ:
        raise EcgflowError(
            f"Finding beats needs {_LOWEST_RATE_HZ} Hz or more, and {stream.name} has {fs:g}. "
            "Give them with --annotations."
        )
    lead = stream.only([main_lead(stream.leads)])
    block, settling = round(_BLOCK_S * fs), round(_SETTLING_S * fs)
    start, end = round(start_s * fs), min(stream.samples, round((end_s or np.inf) * fs, 0))
    found = [np.empty(0, np.int64)]
    for first in range(start // block * block, int(end), block):
        offset = max(0, first - settling)
        beats = offset + _in_block(lead.read(offset, first + block + settling)[0], fs)
        found.append(beats[(beats >= first) & (beats < first + block)])
    beats = np.concatenate(found)
    # Two detections may have moved to one complex, or two blocks have seen it.
    beats = beats[np.diff(beats, prepend=-np.inf) >= _REFRACTORY_S * fs]
    return beats[(beats >= start) & (beats < end)]


def _in_block(signal: NDArray[np.float32], fs: float) -> NDArray[np.int64]:
    """The detector lowers its thresholds until it finds something, so it never sees a flat line."""
    filled, unusable = fill_gaps(signal, fs)
    width = round(_SHORTEST_S * fs)
    flat = maximum_filter1d(filled, width) - minimum_filter1d(filled, width) < _FLAT_MV
    stretches = [(a, b) for a, b in runs_of(~unusable & ~flat).tolist() if b - a >= width]
    beats = [begin + _in_stretch(filled[begin:end].astype(float), fs) for begin, end in stretches]
    return np.concatenate([np.empty(0, np.int64), *beats])


def _in_stretch(signal: NDArray[np.float64], fs: float) -> NDArray[np.int64]:
    from sleepecg import detect_heartbeats

    qrs = sosfiltfilt(butter(2, _QRS_HZ, "bandpass", fs=fs, output="sos"), signal)
    if np.ptp(signal) < _FLAT_MV:
        return np.empty(0, np.int64)
    # It looks for upward peaks. It also skips a constant start, and needs two seconds after that.
    upright = signal * (-1 if np.mean(qrs**3) < 0 else 1)
    found = detect_heartbeats(np.pad(upright, (0, round(_SHORTEST_S * fs)), mode="edge"), fs)
    # Annotators mark a complex's largest deflection, and models are trained on that.
    reach = round(_PEAK_REACH_S * fs)
    around = (found[found < len(qrs), None] + np.arange(-reach, reach + 1)).clip(0, len(qrs) - 1)
    return around[np.arange(len(around)), np.abs(qrs[around]).argmax(1)]
