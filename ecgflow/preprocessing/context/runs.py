"""Where the run of fast beats that a beat is in starts and ends.

A supraventricular run starts and stops from one beat to the next. A sinus tachycardia does not.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ecgflow.preprocessing.context.intervals import Series, running, shifted

_REACH = 256  # In beats.
_SLOWER = 0.18  # The logarithm of an interval's ratio to those of the run.


def run_features(before: Series) -> list[Series]:
    """From the logarithm of each beat's interval."""
    # With a missed beat or the pause after an ectopic one, a run seems to start. After a median of
    # three, only a lasting change is left.
    lasting = running(before, 3)
    ends = [(_to_slower(x), [f[::-1] for f in _to_slower(x[::-1])]) for x in (before, lasting)]
    return [feature for sides in ends for side in sides for feature in side]


def _to_slower(values: Series) -> list[Series]:
    """How far back a slower interval lies, how sudden the change was there, and how large."""
    padded = np.r_[np.full(_REACH, -np.inf), values[:-1]].astype("f4")
    is_slower = sliding_window_view(padded, _REACH)[:, ::-1] > (values + _SLOWER)[:, None].astype(
        "f4"
    )
    back, rows = is_slower.argmax(1), np.arange(len(values))
    found, at = is_slower[rows, back], (rows - back - 1).clip(min=0)
    step = values[at] - shifted(values, -1)[at]
    earlier = np.median([shifted(values, n)[at] for n in (0, 1, 2, 3, 4)], axis=0)
    return [np.log1p(np.where(found, back, _REACH)), found * step, found * (earlier - values)]
