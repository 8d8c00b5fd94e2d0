"""Finding the same signal in two recordings, whatever its format, scale, name or offset.

A mark is the order of the samples after a peak. Another unit or file format keeps that order, and
the peaks of an excerpt are those of its record. Resampling or filtering changes both.
"""

from collections import Counter

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

_PEAK_WIDTH, _MARK_LENGTH = 257, 64
_FEWEST_TURNS = 6  # A ramp, a pulse or a slow sine has the same order anywhere.
_FEWEST_SHARED = 3
_PARTS = 16
_WEIGHTS = np.random.default_rng(0).integers(2**63, size=(2, _MARK_LENGTH), dtype=np.uint64)


def marks_of(piece: NDArray[np.float32]) -> NDArray[np.uint64]:
    """`piece` is [lead, sample]."""
    marks = []
    for signal in np.nan_to_num(piece):
        is_peak = signal == maximum_filter1d(signal, _PEAK_WIDTH, mode="constant", cval=np.inf)
        peaks = np.flatnonzero(is_peak & (np.diff(signal, prepend=np.inf) > 0))
        after = signal[peaks[:, None] + np.arange(_MARK_LENGTH)]
        slopes = np.sign(np.diff(after))
        turns = (np.diff(slopes > 0)).sum(1)
        after = after[turns >= _FEWEST_TURNS]
        order = after.argsort(kind="stable")
        rises = np.diff(np.take_along_axis(after, order, 1), prepend=-np.inf) > 0
        marks.append(order.astype(np.uint64) @ _WEIGHTS[0] + rises.astype(np.uint64) @ _WEIGHTS[1])
    return np.concatenate(marks)


def find_copies(
    marks: dict[str, NDArray[np.uint64]], fingerprints: dict[str, str]
) -> list[list[str]]:
    """Pairs of records that share some signal. Of many copies, each is paired with the first."""
    names = list(marks)
    joined = np.concatenate([*marks.values()])
    ends = np.cumsum([len(own) for own in marks.values()])
    # Equal marks fall into the same part, and sorting one part takes little memory.
    part_of = (joined >> np.uint64(32)).astype(np.uint8) % _PARTS
    shared: Counter[tuple[int, int]] = Counter()
    for part in range(_PARTS):
        at = np.flatnonzero(part_of == part)
        table = pd.DataFrame({"mark": joined[at], "record": np.searchsorted(ends, at, "right")})
        table = table[table.duplicated("mark", keep=False)].drop_duplicates()
        first = table.groupby("mark")["record"].transform("min")
        shared.update(pair for pair in zip(first, table["record"], strict=True) if len({*pair}) > 1)
    pairs = {(names[a], names[b]) for (a, b), count in shared.items() if count >= _FEWEST_SHARED}
    first_with: dict[str, str] = {}
    for name in names:
        if (first := first_with.setdefault(fingerprints[name], name)) != name:
            pairs.add((first, name))
    return sorted(map(list, pairs))
