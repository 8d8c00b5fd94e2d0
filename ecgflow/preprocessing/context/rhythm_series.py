"""The context `rhythm-series`: the beats around a window, as signs of atrial fibrillation."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from ecgflow.preprocessing.context.aligned import (
    AlignedBeats,
    Waves,
    dot,
    mean_of_others,
    size,
    unit,
)
from ecgflow.preprocessing.context.intervals import LONGEST_S, Series
from ecgflow.preprocessing.context.kinds import RHYTHM_BEATS

_REACH_S = 45


class RhythmSeries:
    """For each beat: its interval, how odd its shape is, and whether a P wave recurs before it."""

    def __init__(self, signal: NDArray[np.float32], fs: float, times: Series) -> None:
        beats, self._times = AlignedBeats(signal, fs, times), times
        waves = beats.p_waves
        forms, weights = unit(waves), 1 / (1 + (beats.oddness / 0.6) ** 4).astype("f4")
        # After a short interval, too much of the T wave is left.
        weights *= np.exp(2 * np.minimum(0, beats.before - beats.local)).astype("f4")
        nearby, close = (mean_of_others(forms, weights, count, 0, 0.3) for count in (25, 7))
        mean = mean_of_others(waves, weights, 13, 0, 0.3)
        scatter = np.stack([median_filter(x, 7, mode="reflect") for x in size(waves - mean).T], 1)
        of_leads = np.stack(
            [
                dot(forms, nearby),
                dot(forms, close),
                np.log(size(mean) + 0.01) / 2 + 1,
                np.log(scatter + 0.01) / 2 + 1,
            ],
            2,
        )
        # In the lead whose P waves are clearest, and over all leads.
        best = of_leads[np.arange(len(times)), size(nearby).argmax(1)]
        is_known = np.diff(times, prepend=-np.inf) < LONGEST_S
        self._intervals = np.where(is_known, beats.before, np.nan)
        self._others = np.column_stack([np.log1p(beats.oddness), best, of_leads.mean(1)])

    def around(self, middles: Series, half_s: float) -> Waves:
        """[window, feature]: [channel, beat] flattened, with zeros where there is no beat."""
        offsets = np.arange(RHYTHM_BEATS) - RHYTHM_BEATS // 2
        rows = np.searchsorted(self._times, middles)[:, None] + offsets
        inside = rows.clip(0, len(self._times) - 1)
        away = np.abs(self._times[inside] - middles[:, None])
        is_there = (rows == inside) & (away < _REACH_S)
        intervals = np.where(is_there, self._intervals[inside], np.nan)
        steps = [intervals - np.roll(intervals, lag, 1) for lag in (1, 2)]
        for lag, step in enumerate(steps, 1):
            step[:, :lag] = np.nan
        channels = [
            is_there,
            away < half_s + 1,
            np.isfinite(intervals),
            2 * intervals + 0.5,
            *(np.arcsinh(15 * step) / 2 for step in steps),
            *self._others[inside].transpose(2, 0, 1),
        ]
        features = np.nan_to_num(np.stack(channels, 1, dtype=np.float32)) * is_there[:, None]
        features[(is_there & (away < half_s + LONGEST_S)).sum(1) < 2] = np.nan
        return features.reshape(len(middles), -1)
