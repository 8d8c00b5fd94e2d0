"""Groups of like beats, so that a reviewer can label many by looking at one."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ecgflow.analysis.findings import Findings
from ecgflow.preprocessing.context.aligned import QRS, T_WAVE, AlignedBeats, centred
from ecgflow.preprocessing.context.intervals import Series, timing

Traits = NDArray[np.float32]  # [beat, trait]

_FEWEST_GROUPS, _MOST_GROUPS, _SHORT_S, _LONG_S = 20, 60, 1800, 86400
_BEATS_A_GROUP = 8  # A strip has too few beats for twenty groups.
_PART_S, _MARGIN_S = 1800, 2
_COMPONENTS = 12
_MOST_FITTED = 12_000
_EDGE_S = 2  # An exemplar should have beats on both sides.
# What each trait counts for. They were chosen on people of svdb who did not train the model.
_QRS, _P_WAVE, _T_WAVE, _EARLINESS, _RATE, _OPINION = 1.25, 1.25, 1.0, 2.0, 1.5, 0.25
# A beat weighs the root of the model's doubt, to which an ectopic label adds, and never nothing.
_ECTOPIC_DOUBT, _LEAST_WEIGHT = 0.25, 0.03


@dataclass(frozen=True)
class Groups:
    """They are numbered from 0: by the model's class, and within that from the largest down.

    Attributes:
        of_beat: Each beat's group.
        strangeness: How far each beat lies from the middle of its group.
        exemplars: Each group's most typical beat, by its row.
    """

    of_beat: NDArray[np.int64]
    strangeness: NDArray[np.float32]
    exemplars: NDArray[np.int64]


def most_groups(duration_s: float) -> int:
    """20 up to half an hour, 60 from a day, and between them by the logarithm."""
    logs = np.log([_SHORT_S, _LONG_S])
    return int(np.interp(np.log(duration_s), logs, [_FEWEST_GROUPS, _MOST_GROUPS]) + 1e-9)


def group_beats(findings: Findings) -> Groups:
    """By k-means on shape, timing and the model's probabilities.

    A group's beats share one label of the model's. Doubtful beats weigh more, so that the groups
    are finest where a reviewer has most to correct.
    """
    if not (count := len(findings.samples)):
        return Groups(np.empty(0, np.int64), np.empty(0, np.float32), np.empty(0, np.int64))
    probabilities = findings.probabilities.to_numpy(np.float32)
    called, (shapes, lacks_a_lead) = probabilities.argmax(1), _shapes(findings)
    traits = _traits(findings.samples / findings.stream.fs, probabilities, shapes)
    doubt = (1 - probabilities.max(1)).clip(min=0) + _ECTOPIC_DOUBT * (findings.labels != "N")
    weights = _LEAST_WEIGHT + np.sqrt(doubt, dtype=np.float32)
    wanted = min(most_groups(findings.duration_s), -(-count // _BEATS_A_GROUP))
    found = _clusters(traits, called, weights, wanted)
    _, firsts, found, sizes = np.unique(found, True, True, True)
    of_beat = np.argsort(np.lexsort((firsts, -sizes, called[firsts])))[found]
    times = findings.samples / findings.stream.fs
    is_hard_to_judge = lacks_a_lead | (times < _EDGE_S) | (times > findings.duration_s - _EDGE_S)
    strangeness, exemplars = np.empty(count, np.float32), []
    for group in range(len(sizes)):
        rows = np.flatnonzero(of_beat == group)
        strangeness[rows] = np.linalg.norm(traits[rows] - np.median(traits[rows], 0), axis=1)
        exemplars.append(rows[(strangeness[rows] * (1 + is_hard_to_judge[rows])).argmin()])
    return Groups(of_beat, strangeness, np.array(exemplars))


def _clusters(
    traits: Traits, called: NDArray[np.int64], weights: NDArray[np.float32], wanted: int
) -> NDArray[np.int64]:
    from sklearn.cluster import KMeans

    if wanted <= len(np.unique(called)):
        return called
    # So far apart that no centre lies between two classes, which takes double precision.
    apart = np.eye(called.max() + 1) * 1e3 * (1 + np.ptp(traits))

    def points(rows: NDArray[np.int64]) -> NDArray[np.float64]:
        return np.hstack([traits[rows], apart[called[rows]]])

    # Of a day, a sample by weight is fitted, and every beat of a rare class is in it.
    chances = weights * _MOST_FITTED / weights.sum() if len(traits) > _MOST_FITTED else 1 + weights
    chances = np.maximum(chances, 50 / np.bincount(called)[called]).clip(max=1)
    rows = np.flatnonzero(np.random.default_rng(0).random(len(traits)) < chances)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Number of distinct clusters")
        means = KMeans(wanted, n_init=3, random_state=0)
        means.fit(points(rows), sample_weight=(weights / chances)[rows])
    parts = np.array_split(np.arange(len(traits)), 1 + len(traits) // _MOST_FITTED)
    return np.concatenate([means.predict(points(part)) for part in parts], dtype=np.int64)


def _traits(times: Series, probabilities: Traits, shapes: Traits) -> Traits:
    opinion = _OPINION * np.log(probabilities + 0.002)
    if len(times) < _BEATS_A_GROUP:
        return opinion
    before, after, local = timing(times)
    earliness = np.column_stack([before - local, (after - local) / 2]).clip(-0.7, 0.7)
    traits = [opinion, _EARLINESS * earliness, _RATE * before, shapes]
    return np.column_stack(traits).astype(np.float32)


def _shapes(findings: Findings) -> tuple[Traits, NDArray[np.bool_]]:
    """How each beat differs from the usual ones around it in two leads, and whether one is flat."""
    stream, count = (
        findings.stream.only(range(min(2, len(findings.stream.leads)))),
        len(findings.samples),
    )
    shapes, is_flat = np.zeros((count, 0), np.float32), np.zeros(count, bool)
    margin, parts = round(_MARGIN_S * stream.fs), max(1, round(findings.duration_s / _PART_S))
    edges = np.searchsorted(findings.samples, np.arange(1, parts) * stream.samples / parts)
    for rows in np.split(np.arange(count), edges):
        if len(samples := findings.samples[rows]) < _BEATS_A_GROUP:
            continue
        first = max(0, int(samples[0]) - margin)
        signal = stream.read(first, int(samples[-1]) + margin)
        beats = AlignedBeats(signal, stream.fs, (samples - first) / stream.fs)
        own, p_waves = beats.waves - beats.usual, beats.p_waves
        waves = [
            _QRS * centred(own[..., QRS])[..., ::3],
            _P_WAVE * (p_waves - np.median(p_waves, 0))[..., ::6],
            _T_WAVE * centred(own[..., T_WAVE])[..., ::10],
        ]
        weighed = (np.concatenate(waves, 2) * np.sqrt(beats.trust)[:, None]).reshape(len(rows), -1)
        if not shapes.size:
            shapes = np.zeros((count, weighed.shape[1]), np.float32)
        shapes[rows] = np.arcsinh(3 * weighed) / 3
        is_flat[rows] = np.ptp(beats.waves, axis=2).min(1) < 0.1
    return _condensed(shapes), is_flat


def _condensed(shapes: Traits) -> Traits:
    """Their main components, which leave out much of the noise."""
    return shapes @ np.linalg.eigh(shapes.T @ shapes)[1][:, -_COMPONENTS:]
