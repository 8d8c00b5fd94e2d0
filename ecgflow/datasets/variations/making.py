"""Making one altered copy of a recording, with its labels."""

from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import resample_poly

from ecgflow.datasets.dataset import Recording
from ecgflow.datasets.noise import fill_bank
from ecgflow.datasets.variations import alterations, retiming, rhythms
from ecgflow.datasets.variations.plan import Variation
from ecgflow.datasets.variations.retiming import Signal
from ecgflow.errors import EcgflowError
from ecgflow.io.gaps import fill_gaps, runs_of
from ecgflow.io.record import Record
from ecgflow.io.stream import Stream
from ecgflow.metrics.ec57 import AF, matched
from ecgflow.preprocessing.context.aligned import FS
from ecgflow.preprocessing.detection.finding import find_beats
from ecgflow.transforms.noise_bank import NoiseBank, checked_range

_DONOR_S = 120


class Copy(NamedTuple):
    signal: Signal
    labels: dict[str, Any]  # Fields of a Recording. Beats are pairs of a sample and a label.


class Maker:
    def __init__(self, plan: Variation, classes: Sequence[str], root: Path, detector: str) -> None:
        self._plan, self._classes, self._detector = plan, classes, detector
        self._bank = NoiseBank(plan.noise_sources, FS, plan.noise_until_s)
        if plan.snr_db is not None:
            fill_bank(self._bank, root)
        self._rhythms = rhythms.real(root) if plan.rhythm == "ltafdb" else rhythms.simulated

    def __call__(self, recording: Recording, stream: Stream, rng: Generator) -> Copy | None:
        """None where the recording has too few normal beats for another rhythm."""
        plan = self._plan
        seconds = np.exp(rng.uniform(*np.log(checked_range("duration_s", plan.duration_s))))
        speed = plan.speed ** rng.uniform(-1, 1)
        copy = _excerpt(recording, stream, _DONOR_S if plan.rhythm else seconds, speed, rng)
        if plan.rhythm and not (copy := self._retimed(copy, seconds, rng)):  # type: ignore[assignment]
            return None
        signal, labels = copy
        if len(signal) > 1 and rng.random() < plan.mix_leads:
            signal = alterations.with_other_axes(signal, rng)
        if rng.random() < plan.one_lead:
            signal = signal[[rng.integers(len(signal))] * len(signal)]
        if plan.snr_db is not None:
            ratios, same = checked_range("snr_db", plan.snr_db), (signal == signal[0]).all()
            noisy = alterations.with_noise(signal[:1] if same else signal, self._bank, ratios, rng)
            signal = np.broadcast_to(noisy, signal.shape)
            if "beats" in labels:
                labels = {"beats": self._as_found(signal, labels["beats"])}
        return Copy(signal, labels)

    def _found(self, signal: Signal) -> NDArray[np.int64]:
        record = Record(signal, FS, [f"ECG{number}" for number in range(len(signal))])
        return find_beats(Stream.of_record(record), self._detector).beats

    def _as_found(self, signal: Signal, beats: list[tuple[int, str | None]]) -> list[Any]:
        """In noise, beats are missed and made up. One that is made up must not pass for ectopic."""
        found, true = self._found(signal), np.array([sample for sample, _ in beats], np.int64)
        partners = matched(found / FS, true / FS)
        is_amid = (found > true.min(initial=2**62)) & (found < true.max(initial=0))
        return [
            (sample, beats[row][1] if row >= 0 else "N" if amid and "N" in self._classes else None)
            for sample, row, amid in zip(found.tolist(), partners, is_amid, strict=True)
        ]

    def _retimed(self, copy: Copy, seconds: float, rng: Generator) -> Copy | None:
        signal, labels = copy
        if "beats" in labels:
            samples = np.array([sample for sample, _ in labels["beats"]], np.int64)
            kinds = np.array([label or "" for _, label in labels["beats"]], str)
        elif AF in (labels.get("label"), *(name for *_, name in labels.get("stretches", ()))):
            return None  # It has no P wave to give.
        else:
            kinds = np.full(len(samples := self._found(signal)), "N")
        if len(samples) < retiming.FEWEST_BEATS:
            return None
        donor, rhythm = retiming.Donor(signal, samples, kinds), self._rhythms(rng, seconds)
        if min(len(donor.rows["N"]), len(rhythm.times)) < retiming.FEWEST_BEATS:
            return None
        signal = retiming.retimed(donor, rhythm, seconds, rng)
        if "beats" not in labels:
            return Copy(signal, {"stretches": self._episodes(rhythm, seconds)})
        known = [str(kind) if kind in self._classes else None for kind in rhythm.kinds]
        marks = np.rint(rhythm.times * FS).astype(int).tolist()
        return Copy(signal, {"beats": list(zip(marks, known, strict=True))})

    def _episodes(self, rhythm: rhythms.Rhythm, seconds: float) -> list[tuple[float, float, str]]:
        (other,) = set(self._classes) - {AF}
        edges = [0.0, *rhythm.times[:-1].tolist(), seconds]
        return [
            (edges[first], edges[end], name)
            for name, marked in ((AF, rhythm.in_af), (other, ~rhythm.in_af))
            for first, end in runs_of(marked).tolist()
        ]


def require_fitting_labels(plan: Variation, classes: Sequence[str], has_beats: bool) -> None:
    fits = "N" in classes if has_beats else AF in classes and len(classes) == 2
    if plan.rhythm and not fits:
        raise EcgflowError(
            "A variation's rhythm needs beats with the class N, and perhaps S and V, or else "
            f"windows of two classes of which one is {AF}. The classes are {', '.join(classes)}."
        )


def _excerpt(
    recording: Recording, stream: Stream, seconds: float, speed: float, rng: Generator
) -> Copy:
    """Of beats, it lies around one of a class that is drawn first, so that rare ones come often."""
    first_s, last_s = recording.start_s, min(recording.end_s or np.inf, stream.samples / stream.fs)
    length_s = min(seconds * speed, last_s - first_s)
    start_s = rng.uniform(first_s, last_s - length_s)
    if beats := recording.beats:
        kind = rng.choice(sorted(recording.all_labels()))
        around = rng.choice([sample for sample, label in beats.items() if label == kind])
        start_s = np.clip(around / stream.fs - rng.random() * length_s, first_s, last_s - length_s)
    first = int(start_s * stream.fs)
    piece = stream.read(first, first + round(length_s * stream.fs))
    filled = np.stack([fill_gaps(lead, stream.fs)[0] for lead in piece])
    ratio = Fraction(FS / stream.fs / speed).limit_denominator(200)
    filled = filled - np.median(filled, 1, keepdims=True)
    signal = resample_poly(filled, *ratio.as_integer_ratio(), axis=1, padtype="edge").astype("f4")
    scale = float(ratio)
    if beats:
        moved = ((round((sample - first) * scale), label) for sample, label in beats.items())
        return Copy(signal, {"beats": [one for one in moved if 0 <= one[0] < signal.shape[1]]})
    if recording.stretches is None:
        return Copy(signal, {recording.label_field: getattr(recording, recording.label_field)})
    own, stretches = recording.stretches_of(stream.leads), []
    for *times, label in own:
        start, end = (np.array(times) * stream.fs - first) * scale / FS
        if end >= 0 and start < (duration := signal.shape[1] / FS):
            stretches.append((max(0.0, float(start)), min(duration, float(end)), label))
    return Copy(signal, {"stretches": stretches})
