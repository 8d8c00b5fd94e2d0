"""A simulated stand-in for the ARR/CHF/NSR cohort, for the demo and the tests.

A beat is a sum of Gaussian waves. Each subject has their own wave sizes, rate, electrical axis and
noise. The classes differ as textbooks say, far more cleanly than real patients do.
"""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb
from filelock import FileLock
from numpy.typing import NDArray

from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError, require_positive
from ecgflow.utils.files import atomic, cache_root

_log = logging.getLogger(__name__)

_FS = 250
# Part of the folder's name. Raise it when the signals change.
_VERSION = 1

# P, Q, R, S and T: time from the R peak (s), width (s), and height (mV) in leads II and V1.
_SINUS_BEAT = np.array(
    [
        [-0.170, 0.022, 0.14, 0.06],
        [-0.028, 0.008, -0.10, 0.00],
        [0.000, 0.010, 1.20, 0.30],
        [0.028, 0.010, -0.25, -0.95],
        [0.270, 0.050, 0.32, 0.12],
    ]
)
# No P wave, a wide complex, and a T wave that points the other way.
_VENTRICULAR_BEAT = np.array(
    [[0.000, 0.032, 1.50, -1.30], [0.075, 0.028, -0.45, 0.20], [0.290, 0.065, -0.50, 0.45]]
)


class _Traits(NamedTuple):
    """Ranges from which a subject of one class is drawn."""

    beats_per_minute: tuple[float, float]
    rr_variation: tuple[float, float]
    qrs_stretch: tuple[float, float]
    t_gain: tuple[float, float]
    ectopic_share: tuple[float, float]


_TRAITS = {
    "ARR": _Traits((62, 92), (0.06, 0.14), (0.9, 1.3), (0.6, 1.2), (0.25, 0.45)),
    "CHF": _Traits((84, 112), (0.004, 0.012), (1.4, 2.0), (-0.6, 0.4), (0.0, 0.02)),
    "NSR": _Traits((56, 86), (0.02, 0.05), (0.85, 1.15), (0.8, 1.4), (0.0, 0.0)),
}


class SimulatedCohort:
    """Two-lead records at 250 Hz, written once as WFDB into the cache folder.

    Args:
        subjects_per_class: People in each class, with one record each.
        duration_s: Length of a record.
        seed: Chooses the people.
    """

    classes = tuple(_TRAITS)
    simulated = True

    def __init__(self, subjects_per_class: int = 15, duration_s: int = 60, seed: int = 0) -> None:
        require_positive(subjects_per_class=subjects_per_class, duration_s=duration_s)
        if seed < 0:
            raise EcgflowError(f"The simulated cohort's seed cannot be negative, but is {seed}.")
        self._subjects, self._duration_s, self._seed = subjects_per_class, duration_s, seed

    def recordings(self, root: Path) -> list[Recording]:
        folder = cache_root() / "simulated" / f"v{_VERSION}-{self._duration_s}s-seed{self._seed}"
        folder.mkdir(parents=True, exist_ok=True)
        recordings = []
        with FileLock(folder / ".lock"):
            for class_number, label in enumerate(self.classes):
                for number in range(1, self._subjects + 1):
                    path = folder / f"{label.lower()}{number:02}" / f"{label.lower()}{number:02}"
                    if not path.parent.exists():
                        rng = np.random.default_rng([self._seed, class_number, number])
                        _write(path, simulate(label, self._duration_s, rng))
                    name = f"simulated/{path.name}"
                    recordings.append(Recording(path=path, name=name, subject=name, label=label))
        _log.info("%d simulated records in %s", len(recordings), folder)
        return recordings


def simulate(label: str, duration_s: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """One subject's leads II and V1, as [samples, 2] in mV."""
    rate, variation, stretch, t_gain, ectopic_share = (rng.uniform(*r) for r in _TRAITS[label])
    interval, breathing_hz = 60 / rate, rng.uniform(0.18, 0.32)

    sinus = _SINUS_BEAT.copy()
    sinus[1:4, :2] *= stretch
    sinus[4, 0] *= np.sqrt(interval)  # Bazett: QT shortens as the rate rises.
    sinus[4, 2:] *= t_gain
    ventricular = _VENTRICULAR_BEAT.copy()
    for beat in (sinus, ventricular):
        beat[:, 2:] *= rng.lognormal(0, 0.2, beat[:, 2:].shape)

    times = np.arange(round(duration_s * _FS)) / _FS
    signal = np.zeros((len(times), 2))
    peak, was_ectopic = -rng.uniform(0, interval), False
    while peak < duration_s + 1:
        breath = np.sin(2 * np.pi * breathing_hz * peak)
        step = interval * (1 + variation * (breath + rng.normal(0, 0.6)))
        is_ectopic = not was_ectopic and rng.random() < ectopic_share / (1 - ectopic_share)
        # A premature beat comes early, and a compensatory pause follows it.
        peak += step * (0.65 if is_ectopic else 1.35 if was_ectopic else 1)
        near = slice(*np.searchsorted(times, [peak - 0.4, peak + 0.7]))
        waves = ventricular if is_ectopic else sinus
        shapes = np.exp(-0.5 * ((times[near, None] - peak - waves[:, 0]) / waves[:, 1]) ** 2)
        signal[near] += shapes @ waves[:, 2:] * (1 + 0.06 * breath)
        was_ectopic = is_ectopic

    phases = 2 * np.pi * (breathing_hz * times[:, None] + rng.random(2))
    wander = rng.uniform(0.02, 0.12, 2) * np.sin(phases)
    noise = rng.normal(0, rng.uniform(0.008, 0.03), signal.shape)
    return signal * rng.uniform(0.7, 1.3, 2) + wander + noise


def _write(path: Path, signal: NDArray[np.float64]) -> None:
    with atomic(path.parent) as folder:
        folder.mkdir()
        wfdb.wrsamp(
            path.name,
            fs=_FS,
            units=["mV", "mV"],
            sig_name=["II", "V1"],
            p_signal=signal,
            fmt=["16", "16"],
            adc_gain=[1000, 1000],
            baseline=[0, 0],
            comments=["Simulated by ecgflow. Not a recording of a person."],
            write_dir=str(folder),
        )
