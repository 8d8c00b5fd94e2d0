"""Sequences of beats to put a person's own complexes on: real ones, or simulated."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ecgflow.datasets import physionet
from ecgflow.datasets.held_out import side_of
from ecgflow.datasets.local_copy import local_records
from ecgflow.io.annotations import read_marks

Times = NDArray[np.float64]
_LONGEST_INTERVAL_S = 3.0  # In ltafdb, a longer one is mostly a stretch of noise.
_ODD_RECORD = "01"  # Its beat labels contradict its intervals.


class Rhythm(NamedTuple):
    times: Times  # In seconds, from 0.
    kinds: NDArray[np.str_]  # N, S or V.
    in_af: NDArray[np.bool_]

    def between(self, start_s: float, end_s: float) -> "Rhythm":
        rows = slice(*np.searchsorted(self.times, [start_s, end_s]))
        return Rhythm(self.times[rows] - start_s, self.kinds[rows], self.in_af[rows])


RhythmSource = Callable[[Generator, float], Rhythm]


def ltafdb_rhythms(root: Path, side: str) -> dict[str, Rhythm]:
    """Only the annotation files are needed."""
    folder = root / "ltafdb"
    if not local_records(folder):
        physionet.ensure_files(root, "ltafdb", ["RECORDS"])
    listed = (name for name in local_records(folder) if name != _ODD_RECORD)
    records = [name for name in listed if side_of("ltafdb", name) == side]
    physionet.ensure_files(root, "ltafdb", [f"{name}.atr" for name in records])
    return {name: _read(folder / name) for name in records}


def _read(record: Path) -> Rhythm:
    marks = read_marks(Path(f"{record}.atr"), record)
    times, symbols = marks.sample / (marks.fs or 128), np.array(marks.symbol, str)
    changes, is_beat = np.flatnonzero(symbols == "+"), np.isin(symbols, list("NAV"))
    is_af = np.array([False, *(marks.aux_note[row].startswith("(AFIB") for row in changes)])
    # Ventricular beats within fibrillation get a rhythm mark of their own, and do not end it.
    for number, row in enumerate(changes[:-1], 1):
        if marks.aux_note[row].rstrip("\0") in ("(VT", "(B", "(T", "(IVR"):
            is_af[number] = is_af[number - 1] and is_af[number + 1]
    in_af = is_af[np.searchsorted(times[changes], times[is_beat], "right")]
    kinds = np.where(symbols[is_beat] == "A", np.where(in_af, "N", "S"), symbols[is_beat])
    return Rhythm(times[is_beat], kinds, in_af)


class RealRhythms:
    """Stretches of the Long Term AF Database. Each person counts alike, and rare events more."""

    def __init__(self, root: Path) -> None:
        self._places: list[list[tuple[Rhythm, Times]]] = [[] for _ in range(8)]
        for each in ltafdb_rhythms(root, "train").values():
            is_s = each.kinds == "S"
            in_run = np.convolve(is_s, np.ones(7), "same") > 5
            turns = np.diff(each.in_af, prepend=each.in_af[:1])
            other_v = (each.kinds == "V") & ~each.in_af
            events = (is_s, in_run, other_v, ~each.in_af, ~each.in_af, turns, *[each.in_af] * 2)
            for places, marked in zip(self._places, events, strict=True):
                if marked.any():
                    places.append((each, each.times[marked]))
        self._places = [places for places in self._places if places]

    def __call__(self, rng: Generator, seconds: float) -> Rhythm:
        for _ in range(100):
            places = self._places[rng.integers(len(self._places))]
            whole, times = places[rng.integers(len(places))]
            start_s = rng.choice(times) - rng.uniform(0.1, 0.9) * seconds
            part = whole.between(start_s, start_s + seconds)
            intervals = np.diff(np.r_[0, part.times, seconds])
            if intervals.max() <= _LONGEST_INTERVAL_S and intervals[1:-1].min(initial=1) > 0.2:
                break
        return part


real = lru_cache(maxsize=1)(RealRhythms)


def simulated(rng: Generator, seconds: float) -> Rhythm:
    """A sinus rhythm that swings with breath and effort.

    Each of these is in some of the rhythms, rarely or often: single S and V beats, runs of S beats,
    a block of every second P wave, and atrial fibrillation. In a few, the sinus node is so slow
    that short S runs make up most of the beats.
    """
    is_sick = rng.random() < 0.08
    if not is_sick and rng.random() < 0.25:
        sinus = _sinus_interval(rng, *_with_effort(rng, seconds))
    else:
        resting_s = (1.1, 2.0) if is_sick else (0.42, 1.35)
        sinus = _sinus_interval(rng, *_at_rest(rng, seconds, resting_s))
    chance = {kind: (rng.random() < 0.3) * 10 ** rng.uniform(-2, -0.2) for kind in "SV"}
    runs, blocks, af = ((rng.random() < p) * 10 ** rng.uniform(-2.3, -0.5) for p in (0.3, 0.1, 0.2))
    couplings = {kind: rng.uniform(0.5, 0.82) for kind in "SV"}
    run_beats, run_share = 10 ** rng.uniform(0.4, 2.2), rng.uniform(0.4, 0.75)
    if is_sick:
        runs, run_beats, run_share = rng.uniform((0.3, 1, 0.35), (0.95, 8, 0.6))
    run_jitter = _jitter(rng)
    block_beats, af_s, af_spread = (
        10 ** rng.uniform(0, 1.7),
        rng.uniform(0.4, 1),
        rng.uniform(0.1, 0.3),
    )
    beats = [(rng.uniform(0.1, 0.6), "N", False)]

    def beat(kind: str, interval: float, in_af: bool = False) -> None:
        beats.append((beats[-1][0] + max(0.27, interval), kind, in_af))

    while beats[-1][0] < seconds:
        usual, draw = sinus(beats[-1][0]), rng.random()
        kind = "S" if draw < chance["S"] else "V" if draw > 1 - chance["V"] else "N"
        if rng.random() < af:
            for interval in af_s * np.exp(rng.normal(0, af_spread, 30 + rng.geometric(0.005))):
                is_v = rng.random() < chance["V"] / 3
                beat("V" if is_v else "N", couplings["V"] * af_s if is_v else interval, True)
        elif usual > 0.6 and rng.random() < runs:
            for _ in range(1 + rng.geometric(1 / run_beats)):
                beat("S", usual * run_share * rng.normal(1, run_jitter))
            beat("N", usual * rng.uniform(1, 1.4))
        elif usual < 1.1 and rng.random() < blocks:
            for _ in range(rng.geometric(1 / block_beats)):
                beat("N", 2 * sinus(beats[-1][0]))
        elif usual > 0.45 and kind != "N":
            beat(kind, early := usual * couplings[kind] * rng.normal(1, 0.04))
            beat("N", usual * rng.uniform(1, 1.2) if kind == "S" else 2 * usual - early)
        else:
            beat("N", usual)
    return Rhythm(*map(np.array, zip(*beats, strict=True))).between(0, seconds)


def _at_rest(rng: Generator, seconds: float, resting_s: tuple[float, float]) -> tuple[Times, Times]:
    """Times, and the usual interval at each."""
    knots = np.cumsum(np.r_[0, rng.uniform(3, 10 ** rng.uniform(1, 2), int(seconds) + 2)])
    resting = np.exp(rng.uniform(*np.log(resting_s)))
    levels = resting * np.exp(rng.normal(0, rng.uniform(0, 0.25), len(knots)))
    return knots, levels.clip(0.34, 1.2 * resting_s[1])


def _with_effort(rng: Generator, seconds: float) -> tuple[Times, Times]:
    """By turns at rest and in a tachycardia as fast as an S run, but with gradual changes."""
    knots = np.cumsum(rng.uniform(12, 90, int(seconds / 12) + 10)) - 100
    is_fast = (np.arange(len(knots)) + rng.integers(4)) % 4 < 2
    levels = np.where(is_fast, rng.uniform(0.34, 0.55), rng.uniform(0.6, 1.1))
    return knots, levels * np.exp(rng.normal(0, 0.04, len(knots)))


def _sinus_interval(rng: Generator, knots: Times, levels: Times) -> Callable[[float], float]:
    depth, breath_s, jitter = 0.2 * rng.random() ** 2, rng.uniform(3, 8), _jitter(rng)

    def interval(now: float) -> float:
        level = float(np.interp(now, knots, levels))
        # A fast heart hardly swings with breath.
        swing = depth * np.clip((level - 0.45) / 0.5, 0.03, 1)
        phase = 2 * np.pi * now / breath_s + np.sin(now / 3)
        return level * float(np.exp(rng.normal(swing * np.sin(phase), 0.3 * swing + jitter)))

    return interval


def _jitter(rng: Generator) -> float:
    """Alike for sinus rhythm and S runs, or a network tells a tachycardia's origin by it."""
    return rng.uniform(0.002, 0.025)
