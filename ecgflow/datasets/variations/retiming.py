"""A new ECG from one person's beats and another rhythm."""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import lfilter

from ecgflow.datasets.variations.rhythms import Rhythm
from ecgflow.preprocessing.context.aligned import FS, AlignedBeats

Signal = NDArray[np.float32]  # [lead, sample] at FS

_P_START, _QRS_END, _T_END = -72, 22, 140  # In samples from a beat's middle.
_MARGIN = 4 * FS
FEWEST_BEATS = 4


class Donor:
    """A person's beats, each cut into its P wave and the rest. `kinds` may be N, S or V."""

    def __init__(self, signal: Signal, samples: NDArray[np.int64], kinds: NDArray[np.str_]) -> None:
        beats = AlignedBeats(signal, FS, samples / FS)
        self._signal = np.pad(signal, ((0, 0), (_MARGIN, _MARGIN)), mode="edge")
        self._places = np.rint(beats.times * FS).astype(int) + _MARGIN
        self._before, self._after = np.exp(beats.before), np.exp(beats.after)
        is_inside = (beats.times > 0.3) & (beats.times < signal.shape[1] / FS - 0.6)
        is_usual = (kinds == "N") & (beats.oddness <= np.quantile(beats.oddness, 0.8))
        is_timely = np.minimum(beats.before, beats.after) > beats.local - 0.15
        self.rows = {kind: np.flatnonzero((kinds == kind) & is_inside) for kind in "SV"}
        self.rows["N"] = np.flatnonzero(is_usual & is_timely & is_inside)
        slopes = uniform_filter1d(beats.trust @ np.abs(np.diff(beats.dominant)), 5)
        is_moving = slopes[44:80] > 0.15 * slopes.max()
        self._onset = min(-10, 44 + int(is_moving.argmax()) - 80 - 3)

    def p_wave(self, row: int) -> Signal:
        """It ends where `rest` starts."""
        return _level(
            self._signal[:, self._places[row] + _P_START : self._places[row] + self._onset]
        )

    def rest(self, row: int, interval_s: float, is_wide: bool) -> tuple[int, Signal]:
        """Its first sample from the middle, and its values. The T wave follows the interval."""
        first = min(self._onset, -30) if is_wide else self._onset
        end = int(np.clip((self._after[row] - 0.22) * FS, 70, _T_END))
        wave = _level(self._signal[:, self._places[row] + first : self._places[row] + end])
        factor = np.clip((interval_s / self._before[row]) ** 0.35, 0.65, 1.2)
        late = _stretched(wave[:, _QRS_END - first :], factor)
        return first, np.hstack([wave[:, : _QRS_END - first], late])


def retimed(donor: Donor, rhythm: Rhythm, seconds: float, rng: Generator) -> Signal:
    usual = donor.rows["N"]
    p_wave = np.median([donor.p_wave(row) for row in usual[:40]], 0)
    leads, samples = len(p_wave), round(seconds * FS)
    out = np.zeros((leads, samples + 2 * _MARGIN), np.float32)
    foci = [_ectopic_p_wave(p_wave, rng) for _ in range(rng.integers(1, 3))]
    p_size = 1.0 if rng.random() < 0.8 else rng.uniform(0, 0.6)
    takes_own = {"S": len(donor.rows["S"]) and rng.random() < 0.3, "V": len(donor.rows["V"])}
    widening = _Widening(leads, rng)
    t_waves = _TWaves(leads, seconds, rng)
    intervals = np.diff(rhythm.times, prepend=rhythm.times[0] - 0.8)
    intervals = (intervals + 2 * uniform_filter1d(intervals, 9)) / 3
    start, focus = rng.integers(len(usual)), foci[0]
    for number, (time, kind, in_af) in enumerate(zip(*rhythm, strict=True)):
        # To and fro, so that the slow changes of a real recording stay slow.
        turn = (start + number) % (2 * len(usual))
        row, middle = usual[min(turn, 2 * len(usual) - 1 - turn)], _MARGIN + round(time * FS)
        own = rng.choice(donor.rows[kind]) if takes_own.get(kind) else row
        first, wave = donor.rest(own, intervals[number], kind == "V" and own != row)
        if kind == "V" and own == row:
            first, wave = widening(first, wave)
        elif kind == "S" and own == row:
            wave = wave * rng.normal(1, 0.05, (leads, 1)).astype(np.float32)
        wave = t_waves(first, wave, time)
        out[:, middle + first :][:, : wave.shape[1]] += wave
        if kind != "V" and not in_af:
            focus = focus if kind == "S" else foci[rng.integers(len(foci))]
            atrial = donor.p_wave(row) - p_wave + (focus if kind == "S" else p_size * p_wave)
            out[:, middle + _P_START :][:, : atrial.shape[1]] += atrial
    out = out[:, _MARGIN:-_MARGIN]
    in_af = np.interp(np.arange(samples) / FS, rhythm.times - 0.2, rhythm.in_af)
    fibrillation = (np.ptp(p_wave, axis=1, keepdims=True) + 0.03) * _f_waves(leads, samples, rng)
    # What lay between the pieces.
    wander = lfilter([0.1], [1, -0.99], rng.normal(size=out.shape))
    tremor = gaussian_filter1d(rng.normal(size=out.shape), 1.2)
    sizes = 10 ** rng.uniform(-2.5, -1.6, (2, leads, 1))
    return (out + in_af * fibrillation + 2 * sizes[0] * wander + sizes[1] * tremor).astype("f4")


def _level(wave: Signal) -> Signal:
    """It starts and ends at zero, so that pieces add up without a step."""
    ends = wave[:, :4].mean(1), wave[:, -6:].mean(1)
    steps = np.arange(wave.shape[1])
    fading = (np.minimum(steps, steps[::-1]) / 4).clip(max=1)
    return np.asarray((wave - np.linspace(*ends, wave.shape[1], axis=1)) * fading, np.float32)


def _stretched(wave: Signal, factor: float) -> Signal:
    places = np.arange(0, wave.shape[1] - 1, 1 / factor)
    below, share = places.astype(int), (places % 1).astype(np.float32)
    return wave[:, below] * (1 - share) + wave[:, np.minimum(below + 1, wave.shape[1] - 1)] * share


def _ectopic_p_wave(sinus: Signal, rng: Generator) -> Signal:
    """From another place in the atria: of another sign, size and shape, and at another time."""
    smooth, each = gaussian_filter1d(sinus, 2.5), (len(sinus), 1)
    slope = np.gradient(smooth, axis=1)
    slope *= np.ptp(smooth, axis=1, keepdims=True) / (np.ptp(slope, axis=1, keepdims=True) + 1e-6)
    other = rng.uniform(-1, 1.2, each) * smooth + rng.normal(0, 0.5, each) * slope
    other = _level(np.roll(other, rng.integers(-8, 10), 1)) * (rng.random() > 0.15)
    return np.asarray(sinus + min(1, rng.uniform(0.2, 3)) * (other - sinus), np.float32)


def _f_waves(leads: int, samples: int, rng: Generator) -> NDArray[np.float64]:
    def slow() -> NDArray[np.float64]:
        values = gaussian_filter1d(rng.normal(size=(leads, samples // 16 + 2)), 4)
        return np.asarray(_stretched(values / values.std(), 16)[:, :samples], float)

    angle = 2 * np.pi * np.cumsum(rng.uniform(4.5, 8) + 0.9 * slow(), 1) / FS
    waves = (np.sin(angle) + 0.35 * np.sin(2 * angle)) * (1 + 0.4 * slow())
    return np.asarray(0.4 * rng.random((leads, 1)) ** 2 * waves)


class _Widening:
    """Makes a ventricular beat of a normal one: wide, with another axis, and T against it.

    One that starts near the conduction system is barely wider, and keeps much of its T wave.
    """

    def __init__(self, leads: int, rng: Generator) -> None:
        self._factor, self._t_size = rng.uniform(1.1, 2.6), rng.uniform(0.15, 0.5)
        self._oddness = min(1, (self._factor - 0.9) / 0.8)
        self._signs = rng.choice([-1, 1], (leads, 1)) * rng.uniform(0.6, 1.6, (leads, 1))
        self._biphasic = rng.normal(0, 2.5, (leads, 1))

    def __call__(self, first: int, wave: Signal) -> tuple[int, Signal]:
        late = wave[:, 18 - first : _T_END - first]
        qrs = _stretched(_level(wave[:, : 18 - first]), self._factor)
        qrs = gaussian_filter1d(qrs, 2 * self._oddness)
        qrs = self._signs * qrs + self._biphasic * np.gradient(qrs, axis=1)
        first, largest = round(first * self._factor), np.abs(qrs).max(1, keepdims=True)
        steps = np.arange(first, _T_END)
        against = -np.sign(qrs.sum(1, keepdims=True)) * self._t_size * largest
        whole = self._oddness * against * np.exp(-0.5 * ((steps - 66) / 18) ** 2)
        whole[:, 18 - first :][:, : late.shape[1]] += (1 - self._oddness) * _level(late)
        whole[:, : qrs.shape[1]] += qrs
        return first, whole.astype(np.float32)


class _TWaves:
    """In some copies the ST segment and the T wave grow or turn for minutes, as in ischaemia."""

    def __init__(self, leads: int, seconds: float, rng: Generator) -> None:
        self._knots, strength = np.linspace(0, seconds, 2 + int(seconds // 90)), rng.random() < 0.4
        self._gains = strength * rng.uniform(-1, 1.8, (leads, len(self._knots)))
        self._shifts = strength * rng.normal(0, 0.12, (leads, len(self._knots)))

    def __call__(self, first: int, wave: Signal, time: float) -> Signal:
        if not self._gains.any():
            return wave
        gain, shift = (
            np.array([[np.interp(time, self._knots, lead)] for lead in values])
            for values in (self._gains, self._shifts)
        )
        steps = np.arange(wave.shape[1]) + first
        late, falling = ((steps - 10) / 14).clip(0, 1), ((steps[-1] - steps) / 40).clip(0, 1)
        return (wave * (1 + gain * late) + shift * late * falling).astype(np.float32)
