"""Scores of beats and episodes by ANSI/AAMI EC57."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ecgflow.metrics.events import Times, time_within
from ecgflow.metrics.stretches import inside

MappingName = Literal["ec57", "de-chazal"]
# For each score: the reference's events that are found, all of them, the test's events that are
# true, and all of those that count.
Counts = dict[str, NDArray[np.float64]]

WINDOW_S, LEARNING_S = 0.15, 300.0
# WFDB's symbols in each class.
CLASSES = {"N": "NLRB", "S": "AaJSjen", "V": "VrE", "F": "F", "Q": "/fQ?"}
# Most papers follow de Chazal et al. (2004), who count atrial and junctional escape beats as N.
MAPPINGS: dict[MappingName, dict[str, str]] = {
    "ec57": CLASSES,
    "de-chazal": CLASSES | {"N": "NLRBej", "S": "AaJSn"},
}
NO_BEAT = "none"
_NAMES = [*CLASSES, NO_BEAT]
# What a beat that is wrongly given a class must truly be, to count as a false one.
_FALSE_IF = {"S": ("N", "V", "F", NO_BEAT), "V": ("N", "S", NO_BEAT)}
_RUNS = {"couplet": (2, 2), "short run": (3, 5), "long run": (6, np.inf)}
AF, ATRIAL_FLUTTER, VF = "AF", "AFL", "VF"


@dataclass(frozen=True)
class Labels:
    """One recording's annotations, in order of time and in seconds.

    Attributes:
        symbols: WFDB's, of each beat. None if the beats were not marked.
        episodes: Of AF, AFL and VF. A kind that was not marked at all is absent.
    """

    times: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    symbols: Sequence[str] | None = None
    episodes: Mapping[str, Times] = field(default_factory=dict)

    def during(self, kind: str) -> Times:
        return self.episodes.get(kind, np.empty((0, 2)))


def matched(
    times: NDArray[np.float64], others: NDArray[np.float64], window_s: float = WINDOW_S
) -> NDArray[np.int64]:
    """For each beat, the row of its partner among the others, or -1. Both are in order.

    As in WFDB's bxb, the earlier of two beats takes the later one, unless its own successor lies
    nearer to that and has no better partner.
    """
    partners, reach = np.full(len(times), -1), window_s + 1e-9
    series = [[*each.tolist(), np.inf, np.inf] for each in (times, others)]
    rows = [0, 0]
    while rows[0] < len(times) and rows[1] < len(others):
        early = int(series[1][rows[1]] < series[0][rows[0]])
        own, own_next = series[early][rows[early] : rows[early] + 2]
        other, other_next = series[1 - early][rows[1 - early] : rows[1 - early] + 2]
        rival = abs(other - own_next)
        if other - own <= reach and (other - own < rival or abs(other_next - own_next) < rival):
            partners[rows[0]] = rows[1]
            rows[1 - early] += 1
        rows[early] += 1
    return partners


def compare(
    reference: Labels, test: Labels, span: tuple[float, float], mapping: MappingName = "ec57"
) -> tuple[Counts, NDArray[np.int64] | None]:
    """The counts of whatever both have marked, and the beats' confusion matrix if they have any."""
    counts, confusion = {}, None
    if reference.symbols is not None and test.symbols is not None:
        number_of = {s: n for n, own in enumerate(MAPPINGS[mapping].values()) for s in own}
        times, true, called = _pairs(reference, test, number_of)
        counted = (times >= span[0]) & (times <= span[1]) & ~inside(times, reference.during(VF))
        confusion = np.zeros((len(_NAMES), len(_NAMES)), np.int64)
        np.add.at(confusion, (true[counted], called[counted]), 1)
        counts = _beat_counts(confusion) | _run_counts(true[counted], called[counted])
    for kind in (AF, VF):
        if kind in reference.episodes and kind in test.episodes:
            ignored = reference.during(ATRIAL_FLUTTER if kind == AF else "")
            marked, said = (each.during(kind).clip(*span) for each in (reference, test))
            counts |= _episode_counts(kind, marked, said, ignored)
    return counts, confusion


def scores_of(counts: NDArray[np.float64]) -> dict[str, float | None]:
    """None where there is nothing to divide by."""
    found, true, right, called = counts.tolist()
    sensitivity, precision = found / true if true else None, right / called if called else None
    both = (sensitivity or 0) + (precision or 0)
    f1 = (
        2 * (sensitivity or 0) * (precision or 0) / both
        if both
        else 0.0
        if true or called
        else None
    )
    return {
        "reference": true,
        "test": called,
        "sensitivity": sensitivity,
        "precision": precision,
        "f1": f1,
    }


def totals(records: Sequence[Counts]) -> dict[str, dict[str, Any]]:
    """EC57's gross figures, which pool the events, and its means over the records."""
    pooled, means = {}, {}
    for name in dict.fromkeys(name for counts in records for name in counts):
        own = [counts[name] for counts in records if name in counts]
        pooled[name], each = scores_of(np.sum(own, 0)), [scores_of(counts) for counts in own]
        keys = ("sensitivity", "precision", "f1")
        known = {key: [s[key] or 0 for s in each if s[key] is not None] for key in keys}
        means[name] = {key: float(np.mean(own)) if own else None for key, own in known.items()}
    return {"pooled": pooled, "mean": means}


def _pairs(
    reference: Labels, test: Labels, number_of: Mapping[str, int]
) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.int64]]:
    """In order of time, each beat's true and called class. A missed or a false one has none."""
    none, partners = len(CLASSES), matched(reference.times, test.times)
    true, called = (
        np.array([*(number_of[symbol] for symbol in each.symbols or ()), none])
        for each in (reference, test)
    )
    false = np.setdiff1d(np.arange(len(test.times)), partners)
    times = np.r_[reference.times, test.times[false]]
    order = np.argsort(times, kind="stable")
    true = np.r_[true[:-1], np.full(len(false), none)]
    return times[order], true[order], called[np.r_[partners, false]][order]


def _beat_counts(confusion: NDArray[np.int64]) -> Counts:
    both = confusion[:-1, :-1].sum()
    counts = {"QRS": np.array([both, confusion[:-1].sum(), both, confusion[:, :-1].sum()], float)}
    for number, name in enumerate(CLASSES):
        rows = [_NAMES.index(other) for other in _FALSE_IF.get(name, {*_NAMES} - {name})]
        hits, false = confusion[number, number], confusion[rows, number].sum()
        counts[name] = np.array([hits, confusion[number].sum(), hits, hits + false], float)
    return counts


def _run_counts(true: NDArray[np.int64], called: NDArray[np.int64]) -> Counts:
    """A run is found if the other side has one of at least its kind's length within it."""
    counts = {}
    for name, members in {"S": "S", "V": "VF"}.items():
        numbers = [_NAMES.index(member) for member in members]
        sides = [_runs_and_partners(*pair, numbers) for pair in ((true, called), (called, true))]
        for kind, (fewest, most) in _RUNS.items():
            own = (others[(lengths >= fewest) & (lengths <= most)] for lengths, others in sides)
            pairs = [((others >= fewest).sum(), len(others)) for others in own]
            counts[f"{name} {kind}"] = np.ravel(pairs).astype(float)
    return counts


def _runs_and_partners(
    own: NDArray[np.int64], other: NDArray[np.int64], members: list[int]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The length of each run, and of the other side's longest within it."""

    def runs(classes: NDArray[np.int64]) -> NDArray[np.int64]:
        """[run, 3]: its first row, its end and its beats. A row without a beat does not end it."""
        rows = np.flatnonzero(classes != len(CLASSES))
        edges = np.diff(np.isin(classes[rows], members), prepend=False, append=False)
        first, end = np.flatnonzero(edges).reshape(-1, 2).T
        return np.column_stack([rows[first], rows[end - 1] + 1, end - first])

    found = runs(own)
    found = found[found[:, 2] > 1]
    longest = [runs(other[first:end])[:, 2].max(initial=0) for first, end, _ in found]
    return found[:, 2], np.array(longest, np.int64)


def _episode_counts(kind: str, true: Times, called: Times, ignored: Times) -> Counts:
    """Any overlap finds an episode. What the test says during `ignored` does not count."""
    true = true[true[:, 1] > true[:, 0]]
    lengths = np.diff(called).ravel() - time_within(called, ignored)
    called, lengths = called[lengths > 1e-6], lengths[lengths > 1e-6]
    found, right = time_within(true, called), time_within(called, true)
    return {
        f"{kind} episodes": np.array(
            [(found > 1e-6).sum(), len(true), (right > 1e-6).sum(), len(called)], float
        ),
        f"{kind} duration": np.array(
            [found.sum(), np.diff(true).sum(), right.sum(), lengths.sum()]
        ),
    }
