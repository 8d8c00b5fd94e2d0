"""Augmentations for a model that finds beats. They read and change a segmentation's targets."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ecgflow.errors import EcgflowError, require_positive
from ecgflow.transforms import other_signals
from ecgflow.transforms.augmentation import Augmentation, log_uniform, uniform
from ecgflow.transforms.disturbances import one_of, seconds_of, somewhere, usual_span
from ecgflow.transforms.noise_bank import NoiseBank, checked_range
from ecgflow.transforms.shapes import as_signals
from ecgflow.transforms.warping import values_at

QRS, NOISE = "QRS", "noise"
_HALF_QRS_S = 0.047


class Labelled(Augmentation):
    """Attributes:
    classes: Those of the data. A target is a class's place among them from 1, or 0 for none.
    """

    classes: Sequence[str] = (QRS, NOISE)

    def __init__(self, name: str, fs: float, p: float) -> None:
        super().__init__(name, p)
        require_positive(fs=fs)
        self._fs = fs

    def with_targets(self, windows: Tensor, targets: Tensor, unknown: int) -> tuple[Tensor, Tensor]:
        signals = as_signals(windows, self._name)
        if targets.ndim != 2:
            raise EcgflowError(f"{self._name} needs stretches as labels, and these are points.")
        if not len(rows := self._chosen(signals).flatten().nonzero()[:, 0]):
            return signals, targets
        changed, labels = self._relabelled(signals[rows], targets[rows, None], unknown)
        return signals.index_copy(0, rows, changed), targets.index_copy(0, rows, labels[:, 0])

    def _changed(self, signals: Tensor) -> Tensor:
        raise EcgflowError(f"{self._name} needs a segmentation. Remove it from data.pipeline.")

    def _relabelled(self, signals: Tensor, targets: Tensor, unknown: int) -> tuple[Tensor, Tensor]:
        """Both are [batch, row, time], and the targets have one row."""
        raise NotImplementedError

    def _complexes(self, targets: Tensor) -> Tensor:
        if QRS not in self.classes:
            raise EcgflowError(f"{self._name} needs the class {QRS}. Remove it from data.pipeline.")
        return targets == self.classes.index(QRS) + 1

    def _smoothed(self, signals: Tensor, seconds: float) -> Tensor:
        reach = max(1, round(seconds * self._fs / 2))
        padded = functional.pad(signals, (reach, reach), "replicate")
        return functional.avg_pool1d(padded, 2 * reach + 1, 1)


class WaveSizes(Labelled):
    """Shrink or swell the QRS complexes, and add tall T, P or flutter waves, or pacing spikes.

    Args:
        fs: The signal's rate in Hz.
        p: The share of windows that are changed.
    """

    def __init__(self, fs: float, p: float = 0.4) -> None:
        super().__init__("wave-sizes", fs, p)

    def _relabelled(self, signals: Tensor, targets: Tensor, unknown: int) -> tuple[Tensor, Tensor]:
        each, seconds = signals[..., :1], seconds_of(signals, self._fs)
        inside, span = self._complexes(targets), usual_span(signals, self._fs)
        since = seconds - torch.where(inside, seconds, -math.inf).cummax(2).values
        until = torch.where(inside, seconds, math.inf).flip(2).cummin(2).values.flip(2) - seconds
        # An unlabelled beat would keep its size, and get no waves.
        is_labelled = (targets != unknown).float().mean(2, keepdim=True) > 0.5

        def sometimes(share: float, size: Tensor) -> Tensor:
            return (torch.rand_like(each) < share) * is_labelled * size

        def wave(distance: Tensor, at: Tensor, width: Tensor) -> Tensor:
            bump = torch.exp(-0.5 * ((distance - at) / width).clamp(max=9) ** 2)
            return span * torch.randn_like(each).sign() * bump

        near = self._smoothed((torch.minimum(since, until) < 0.025).float(), 0.03)
        shrinking = sometimes(0.5, uniform(each, 0.3, 0.8)) * near
        signals = signals - shrinking * (signals - self._smoothed(signals, 0.3))
        clear = (torch.minimum(since, until) / 0.03).clamp(max=1)
        t_wave = wave(since, uniform(each, 0.12, 0.33), uniform(each, 0.025, 0.07))
        p_wave = wave(until, uniform(each, 0.06, 0.2), uniform(each, 0.015, 0.03))
        waves = sometimes(0.7, uniform(each, 0.2, 1.3)) * t_wave
        waves += sometimes(0.25, uniform(each, 0.05, 0.35)) * p_wave
        angle = math.tau * (uniform(each, 3.5, 6) * seconds + torch.rand_like(each))
        flutter = torch.sin(angle) + uniform(each, -0.4, 0.4) * torch.sin(2 * angle)
        signals = signals + sometimes(0.12, uniform(each, 0.05, 0.3)) * span * flutter
        swelling = torch.sin(
            math.tau * (uniform(each, 0.03, 0.4) * seconds + torch.rand_like(each))
        )
        level = self._smoothed(signals, 1)
        signals = level + (signals - level) * torch.exp(
            sometimes(0.2, torch.rand_like(each)) * swelling
        )
        narrow = torch.full_like(each, 0.5 / self._fs)
        for earliest, latest in ((0.01, 0.05), (0.1, 0.2)):  # To the ventricle, and to the atrium.
            spike = wave(until, uniform(each, earliest, latest), narrow) * ~inside
            signals = signals + sometimes(0.08, log_uniform(each, 0.2, 2)) * spike
        return signals + waves * clear, targets


class Pause(Labelled):
    """Take the beats out of a stretch, and leave a quiet baseline, at times with atrial waves.

    Args:
        fs: The signal's rate in Hz.
        longest_s: The longest stretch.
        p: The share of windows that are changed.
    """

    def __init__(self, fs: float, longest_s: float = 7.0, p: float = 0.08) -> None:
        super().__init__("pause", fs, p)
        require_positive(longest_s=longest_s)
        self._longest_s = longest_s

    def _relabelled(self, signals: Tensor, targets: Tensor, unknown: int) -> tuple[Tensor, Tensor]:
        each, seconds = signals[:, :1, :1], seconds_of(signals, self._fs)
        inside = somewhere(each, seconds, uniform(each, 0.15, 1) * self._longest_s)
        span, kept = usual_span(signals, self._fs), (-inside / 0.08).clamp(0, 1)
        turns = (seconds * uniform(each, 0.8, 2) + torch.rand_like(each)) % 1 - 0.5
        atrial = torch.exp(-0.5 * (turns / 0.035) ** 2) * uniform(each, -0.25, 0.2).clamp(min=0)
        quiet = other_signals.coloured(signals, self._fs) * log_uniform(each, 0.002, 0.03)
        filling = self._smoothed(self._smoothed(signals, 1), 1) + span * (quiet + atrial)
        is_cut = (inside > -0.15) & (inside <= 0)  # Half a complex may be left.
        labels = targets.masked_fill(inside > 0, 0).masked_fill(is_cut, unknown)
        return filling.lerp(signals, kept), labels


class Tachycardia(Labelled):
    """Repeat one of a window's beats fast, over all or a stretch of it, and at times widen it.

    Databases hold little ventricular tachycardia, and a detector without it takes it for noise.

    Args:
        fs: The signal's rate in Hz.
        bpm: The lowest and the highest rate.
        p: The share of windows that are changed.
    """

    def __init__(self, fs: float, bpm: Sequence[float] = (120, 290), p: float = 0.1) -> None:
        super().__init__("tachycardia", fs, p)
        self._bpm = checked_range("tachycardia's bpm", list(bpm))
        require_positive(bpm=self._bpm[0])

    def _relabelled(self, signals: Tensor, targets: Tensor, unknown: int) -> tuple[Tensor, Tensor]:
        each, seconds = signals[:, :1, :1], seconds_of(signals, self._fs)
        level = self._smoothed(self._smoothed(signals, 1), 1)
        waves, complexes = signals - level, self._complexes(targets)
        share = self._smoothed(complexes.float(), 2 * _HALF_QRS_S)
        share = share * ((seconds > 0.2) & (seconds < seconds[-1] - 0.5))
        is_middle = (share > 0) & (share >= 0.9 * share.amax(2, keepdim=True))
        # The beat with the largest area is a ventricular one, if there is any.
        area = self._smoothed(waves.abs().mean(1, keepdim=True), 0.25)
        source = torch.where(is_middle, area, -1).argmax(2, keepdim=True)
        period = 60 / log_uniform(each, *self._bpm)
        widening = uniform(each, 0.6, 1.7).clamp(min=1).minimum(period / 0.21).clamp(min=1)
        turns = seconds / period + uniform(each, 0, 0.25) * torch.sin(seconds * uniform(each, 1, 4))
        offset = (turns - turns.round()) * period  # From the nearest new beat.
        end, quickening = period * uniform(each, 0.9, 1.4), uniform(each, 0, 1.2)
        repeated = torch.zeros_like(signals)
        for since in (offset - period, offset, offset + period):
            # The T wave comes sooner than at rest.
            own = since / widening + quickening * (since - 0.1 * widening).clamp(min=0)
            taper = torch.minimum((own + 0.13) / 0.05, (0.45 - own) / 0.08).clamp(0, 1)
            taper = taper * ((end - since) / 0.1).clamp(0, 1)
            repeated += taper * values_at(waves, source + own * self._fs)
        sway = uniform(each, 0, 0.35) * torch.sin(seconds * uniform(each, 0.5, 6) + 9 * period)
        quiet = other_signals.coloured(signals, self._fs) * log_uniform(each, 0.002, 0.03)
        gain = log_uniform(each, 0.7, 2) * sway.exp()
        repeated = level + gain * repeated + usual_span(signals, self._fs) * quiet
        length_s = uniform(each, 0.15, 0.8) * seconds[-1]
        inside = somewhere(each, seconds, length_s.masked_fill(torch.rand_like(each) < 0.5, 1e6))
        inside = inside.masked_fill(~is_middle.any(2, keepdim=True), -1)
        made = (offset.abs() <= _HALF_QRS_S) * (self.classes.index(QRS) + 1)
        labels = torch.where(inside > 0, made.to(targets), targets)
        changed = signals.lerp(repeated, (inside / 0.08 + 0.5).clamp(0, 1))
        return changed, labels.masked_fill(inside.abs() < 0.15, unknown)


class NoEcg(Labelled):
    """Put something that is no ECG over a window or a stretch of it, and label that `noise`.

    It is random or recorded noise, a hum, breathing, a pulse wave, calibration pulses, large
    swings, or the limits of a saturated amplifier. Data without that class get the background.

    Args:
        fs: The signal's rate in Hz.
        sources: Files of recorded noise, as for recorded-noise.
        until_s: Use only those files' first seconds.
        p: The share of windows that are changed.
    """

    def __init__(
        self,
        fs: float,
        sources: list[str] | None = None,
        until_s: float | None = None,
        p: float = 0.2,
    ) -> None:
        super().__init__("no-ecg", fs, p)
        self.bank = NoiseBank(sources, fs, until_s)

    def _relabelled(self, signals: Tensor, targets: Tensor, unknown: int) -> tuple[Tensor, Tensor]:
        each, seconds, fs = signals[:, :1, :1], seconds_of(signals, self._fs), self._fs
        rows = signals.shape[0] * signals.shape[1]
        recorded = [self.bank.draw(rows, len(seconds)).to(signals).view_as(signals) for _ in "ab"]
        other = one_of([*recorded, *(make(signals, fs) for make in other_signals.KINDS)])
        other = other + other_signals.coloured(signals, fs) * log_uniform(each, 0.001, 0.2)
        middle, span = signals.median(2, keepdim=True).values, usual_span(signals, fs)
        size = log_uniform(each, 0.15, 6)
        # Below an artefact that is far larger, the heart goes on.
        other = middle + span * size * other + (size > 2) * (signals - middle)
        length_s = log_uniform(each, 0.1, 1) * seconds[-1]
        inside = somewhere(each, seconds, length_s.masked_fill(torch.rand_like(each) < 0.5, 1e6))
        noise = self.classes.index(NOISE) + 1 if NOISE in self.classes else 0
        labels = targets.masked_fill(inside > 0, noise).masked_fill(inside.abs() < 0.08, unknown)
        return torch.where(inside > 0, other, signals), labels
