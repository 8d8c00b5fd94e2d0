"""Heart-rate variability in the time domain, as the Task Force of 1996 defines it."""

import numpy as np

from ecgflow.analysis.measures import Measures, Unmeasured
from ecgflow.analysis.timeline import Timeline

_FEWEST = 5
_LEAST_SHARE = 0.1  # So few are the odd ends of another rhythm, and say nothing of the sinus node.


def variability(timeline: Timeline) -> Measures:
    """Differences are taken only between normal intervals that share a beat."""
    normal = np.where(timeline.is_normal, 1000 * timeline.intervals, np.nan)
    intervals, steps = normal[timeline.is_normal], np.diff(normal)
    steps = np.abs(steps[np.isfinite(steps)])
    known = np.isfinite(timeline.intervals).sum()
    measures: Measures = {"nn_intervals": len(intervals)}
    if len(intervals) < max(_FEWEST, _LEAST_SHARE * known):
        where = " outside fibrillation" * bool(timeline.in_af.any())
        why = Unmeasured(
            f"Too few intervals are normal ones{where}: {len(intervals):,} of {known:,}."
        )
        return measures | dict.fromkeys(("sdnn_ms", "rmssd_ms", "pnn50_percent"), why)
    measures["sdnn_ms"] = intervals.std(ddof=1)
    if len(steps) < _FEWEST - 1:
        why = Unmeasured("Too few normal intervals follow one another.")
        return measures | dict.fromkeys(("rmssd_ms", "pnn50_percent"), why)
    # At 360 Hz, 18 samples are 50 ms and no more, however the floats round.
    return measures | {
        "rmssd_ms": np.sqrt(np.mean(steps**2)),
        "pnn50_percent": 100 * np.mean(steps > 50 + 1e-6),
    }
