"""The beats of some leads, lined up with their dominant beat and set beside the usual one."""

from fractions import Fraction
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, resample_poly, sosfiltfilt

from ecgflow.io.gaps import fill_gaps
from ecgflow.preprocessing.context.beat_shapes import spread
from ecgflow.preprocessing.context.intervals import Series, timing

Waves = NDArray[np.floating]  # [..., time], and for speed in float32.

FS, _BAND_HZ = 256, (0.7, 35)  # A band that every recorder has.
# In samples from a beat's middle: all of it, its QRS complex, its P wave and its T wave.
FIRST, END = -80, 112
QRS, P_WAVE, T_WAVE = (slice(a - FIRST, b - FIRST) for a, b in ((-26, 26), (-72, -16), (26, 96)))
_REALIGNING, _MARGIN = 14, 256
_NEARBY = 31  # In beats.
_TINY = np.float32(1e-6)


class AlignedBeats:
    """Each lead is scaled and turned so that its dominant beat has the height 1 and points up.

    Attributes:
        times: Of the beats' middles, which do not depend on where an annotator marks a complex.
        waves: [beat, lead, time], from `FIRST` to `END`.
        dominant: [lead, time]: the commonest shape among the beats that come on time.
        trust: For each lead, how little it varies among such beats. It adds up to 1.
    """

    def __init__(self, signal: NDArray[np.float32], fs: float, times: Series) -> None:
        self._leads, places = _filtered(signal, fs), np.rint(times * FS).astype(int) + _MARGIN
        before, after, local = timing(times)
        timely = np.flatnonzero((before - local > -0.05) & (before - after > -0.1))
        wide = self._cut(places, -26 - _REALIGNING, 26 + _REALIGNING)
        wide /= np.median(size(centred(wide)), 0)[:, None] + _TINY
        complexes = centred(wide[..., _REALIGNING:-_REALIGNING])
        alike = _commonest(complexes, timely if len(timely) > 1 else np.arange(len(times)))
        template = np.median(complexes[alike], 0)
        scatter = np.median(size(complexes[alike] - template), 0) / (size(template) + _TINY)
        self.trust = (size(template) > _TINY) / (scatter + 0.15) ** 2 + _TINY
        self.trust /= self.trust.sum()
        places += _shifts(wide, template, self.trust, alike)
        self.times, waves = (places - _MARGIN) / FS, self._cut(places, FIRST, END)
        dominant = np.median(waves[alike], 0)
        own = centred(dominant[:, QRS])
        factor = np.where(own.max(1) < -own.min(1), -1, 1) / (np.ptp(own, axis=1) + 0.01)
        self.waves, self.dominant = (x * factor[:, None].astype("f4") for x in (waves, dominant))
        self.before, self.after, self.local = timing(self.times)

    def _cut(self, places: NDArray[np.int64], first: int, end: int) -> Waves:
        return sliding_window_view(self._leads, end - first, 1).swapaxes(0, 1)[places + first]

    @cached_property
    def complexes(self) -> Waves:
        return centred(self.waves[..., QRS])

    @cached_property
    def oddness(self) -> Waves:
        """How far each complex is from the dominant one, over all leads. 1 is its own size."""
        return distance(self.complexes, centred(self.dominant[:, QRS])) @ self.trust

    @cached_property
    def usual(self) -> Waves:
        """[beat, lead, time]: the mean of the timely dominant beats around each, without it.

        It follows posture and heart rate, which change a beat's shape for minutes.
        """
        reach = np.float32(0.15 + 1.5 * np.quantile(self.oddness, 0.3))
        is_timely = (self.before - self.local > -0.08) & (self.before - self.after > -0.15)
        weights = 1 / (1 + (self.oddness / reach) ** 4) * np.where(is_timely, 1, 0.1).astype("f4")
        return mean_of_others(self.waves, weights, _NEARBY, self.dominant, 0.5)

    @cached_property
    def p_waves(self) -> Waves:
        """[beat, lead, time], without the T wave of the beat before, on which an early one lies."""
        since = np.arange(P_WAVE.start, P_WAVE.stop) + np.rint(np.exp(self.before) * FS)[:, None]
        # What follows in the usual beat is its next P wave.
        end = np.minimum(END, (np.exp(np.median(self.before)) - 0.2) * FS) - FIRST
        fading = ((end - since) / 20).clip(0, 1).astype("f4")[:, None]
        at = since.clip(0, END - FIRST - 1).astype(int)[:, None]
        level = self.usual[..., QRS.start - 4 : QRS.start + 4].mean(2, keepdims=True)
        earlier = np.take_along_axis(self.usual, at, 2) - level
        return without_slope(self.waves[..., P_WAVE] - fading * earlier)


def centred(waves: Waves) -> Waves:
    return waves - waves.mean(-1, keepdims=True)


def without_slope(waves: Waves) -> Waves:
    ramp = unit(centred(np.arange(waves.shape[-1], dtype="f4")))
    return centred(waves) - (waves @ ramp)[..., None] * ramp


def dot(one: Waves, other: Waves) -> Waves:
    return np.asarray(np.einsum("...t,...t->...", one, other))


def size(waves: Waves) -> Waves:
    return np.sqrt(dot(waves, waves))


def unit(waves: Waves) -> Waves:
    return waves / (size(waves)[..., None] + _TINY)


def distance(waves: Waves, template: Waves) -> Waves:
    return size(waves - template) / (size(template) + np.float32(0.05))


def floored_log(values: Waves, floor: float = 0.02) -> Waves:
    return np.log(values.clip(min=0) + np.float32(floor))


def widths_of(complexes: Waves) -> list[Waves]:
    """How sharp a complex is, and for how long it moves."""
    slopes = np.diff(complexes)
    lasting = np.abs(slopes).sum(-1) ** 2 / (dot(slopes, slopes) + 1e-6)
    return [floored_log(size(slopes) / (size(complexes) + 1e-3), 0.01), floored_log(lasting, 1)]


def mean_of_others(
    values: Waves, weights: Waves, count: int, prior: Waves | float, prior_weight: float
) -> Waves:
    """Along the beats: of the `count` around each, and of `prior` where few have any weight."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    total, weight = (
        uniform_filter1d(each, count, 0, mode="constant") * count - each
        for each in (values * weights, weights)
    )
    return (total + np.float32(prior_weight) * prior) / (weight + np.float32(prior_weight))


def squared_distances(rows: Waves, others: Waves) -> Waves:
    return (dot(rows, rows)[:, None] + dot(others, others) - 2 * rows @ others.T).clip(min=0)


def _filtered(signal: NDArray[np.float32], fs: float) -> Waves:
    up, down = Fraction(FS / fs).limit_denominator(10_000).as_integer_ratio()
    filled = np.stack([fill_gaps(lead, fs)[0] for lead in signal])
    # Resampling would turn an offset into a ripple.
    filled = filled - np.median(filled[:, :: max(1, filled.shape[1] // 1000)], 1, keepdims=True)
    resampled = resample_poly(filled, up, down, axis=1, padtype="edge")
    padded = np.pad(resampled, ((0, 0), (_MARGIN, 2 * _MARGIN)), mode="edge")
    band = butter(2, _BAND_HZ, "bandpass", fs=FS, output="sos")
    return np.asarray(sosfiltfilt(band, padded, padlen=0), np.float32)


def _commonest(complexes: Waves, timely: NDArray[np.int64]) -> NDArray[np.int64]:
    """The timely beats that lie nearest to the one with the closest company."""
    rows = spread(timely)
    flat = complexes[rows].reshape(len(rows), -1)
    distances = np.sqrt(squared_distances(flat, flat)) / (size(flat)[:, None] + _TINY)
    # A wide complex is smooth, and so has close company wherever it is marked.
    sharpness = size(np.diff(complexes[rows]).reshape(len(rows), -1)) / (size(flat) + _TINY)
    looseness = (np.quantile(distances, 0.35, axis=1) + 0.3) / (sharpness + _TINY)
    nearness = distances[looseness.argmin()]
    return rows[nearness <= np.quantile(nearness, 0.35, method="higher")]


def _shifts(
    wide: Waves, template: Waves, trust: Waves, alike: NDArray[np.int64]
) -> NDArray[np.int64]:
    """To where each beat fits the template best, and from there to the template's middle."""
    weighted, count = unit(template) * trust[:, None], 2 * _REALIGNING + 1
    moved = [np.pad(weighted, ((0, 0), (n, count - 1 - n))).ravel() for n in range(count)]
    fits = wide.reshape(len(wide), -1) @ np.stack(moved, 1)
    best = fits.argmax(1)
    placed = sliding_window_view(wide, template.shape[1], 2)[np.arange(len(wide)), :, best]
    fits_well = dot(unit(centred(placed)), weighted).sum(1) > 0.6
    shifts = np.where(fits_well, best, np.median(best[alike])) - _REALIGNING
    energy = trust @ np.diff(unit(template)) ** 2 + _TINY
    middle = np.average(np.arange(len(energy)) - len(energy) / 2, weights=energy)
    return np.rint(shifts + middle).astype(np.int64)
