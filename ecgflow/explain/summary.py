"""What the maps of each class say together. Every subject counts once, as in the scores."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ecgflow.errors import warn
from ecgflow.explain.deletion import LEAST_DROP
from ecgflow.explain.examples import Maps
from ecgflow.metrics.bootstrap import QUANTILES, resampled

_BAND_COLUMNS = [
    *("class", "low_hz", "high_hz", "low_hz_from", "low_hz_to", "high_hz_from", "high_hz_to"),
    *("peak_hz", "share", "positive", "subjects", "windows"),
]
QRS = "qrs_"
_QRS_COLUMNS = [f"{QRS}{name}" for name in _BAND_COLUMNS if "_hz" in name]
_QRS_REACH_S = 0.1  # To each side, which holds even a wide complex.


class Band(NamedTuple):
    low_hz: float = np.nan
    high_hz: float = np.nan
    peak_hz: float = np.nan
    share: float = np.nan
    positive: float = 0.0  # How much of the whole profile speaks for the class.


def cell_edges(centres: NDArray[np.float64]) -> NDArray[np.float64]:
    """Halfway between neighbours, and never past the outer ones."""
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])


def main_band(profile: NDArray[np.float64], frequencies: NDArray[np.float64]) -> Band:
    """The fewest neighbouring rows that hold more than half of a profile's positive part."""
    held = np.concatenate([[0], profile.clip(min=0).cumsum()])
    if not held[-1] > 0:
        return Band()
    ends = np.searchsorted(held, held + held[-1] / 2, side="right")
    starts = np.flatnonzero(ends < len(held))
    ends = ends[starts]
    shares = (held[ends] - held[starts]) / held[-1]
    best = np.lexsort((-shares, ends - starts))[0]
    edges = cell_edges(frequencies)
    peak, positive = frequencies[profile.argmax()], held[-1] / np.abs(profile).sum()
    return Band(edges[starts[best]], edges[ends[best]], peak, shares[best], positive)


def by_class(maps: Maps, classes: Sequence[str]) -> Iterator[tuple[str, Maps]]:
    for name in classes:
        if (rows := maps.explained == name).any():
            yield name, maps.take(rows)


def subject_means(values: NDArray[Any], maps: Maps) -> NDArray[np.float64]:
    return pd.DataFrame(values, dtype=float).groupby(maps.subject).mean().to_numpy()


def bands(maps: Maps, classes: Sequence[str], around_beats: bool = False) -> pd.DataFrame:
    """With `around_beats`, also the band of what speaks for a class at each beat's QRS complex."""
    rows = []
    for name, own in by_class(maps, classes):
        people = subject_means(own.attribution.sum((1, 3)), own)
        row = {"class": name, "subjects": len(people), "windows": len(own)}
        if np.ptp(own.fs) > 0:
            warn(f"{name} has no band: its records keep different rates (data.resample is false).")
        else:
            row |= _band_with_intervals(people, own.frequency_hz[0])
            if around_beats:
                at_qrs = own.attribution[..., _qrs_columns(own)].sum(1)
                people = subject_means(at_qrs.reshape(len(own), -1), own)
                band = _band_with_intervals(people, own.frequency_hz[0])
                row |= {f"{QRS}{key}": value for key, value in band.items()}
        rows.append(row)
    return pd.DataFrame(rows, columns=_BAND_COLUMNS + _QRS_COLUMNS * around_beats)


def _band_with_intervals(
    people: NDArray[np.float64], frequencies: NDArray[np.float64]
) -> dict[str, Any]:
    """`people` has a profile for each subject, or a flattened map of the beat."""

    def band_of(mean: NDArray[np.float64]) -> Band:
        cells = mean.reshape(len(frequencies), -1)
        # Only after the mean, or the noise of single maps would count as evidence.
        return main_band(cells.clip(min=0).sum(1) if cells.shape[1] > 1 else mean, frequencies)

    band = band_of(people.mean(0))._asdict()
    drawn = pd.DataFrame([band_of(each) for each in _drawn_means(people)])
    # Where more than a tail of the resamples have no band, an edge could be anywhere.
    if len(drawn) and drawn["low_hz"].isna().mean() < QUANTILES[0]:
        for edge in ("low_hz", "high_hz"):
            band[f"{edge}_from"], band[f"{edge}_to"] = drawn[edge].quantile(QUANTILES)
    return band


def _qrs_columns(maps: Maps) -> NDArray[np.bool_]:
    """A beat lies in the middle of its window. A coarse map gives at least its nearest column."""
    distances = np.abs(maps.time_s[0] - maps.signal.shape[-1] // 2 / maps.fs[0])
    return distances <= max(_QRS_REACH_S, distances.min())


def profiles(maps: Maps, classes: Sequence[str]) -> pd.DataFrame:
    """The net attribution at each frequency, or for a signal at each time."""
    axis, others = ("frequency_hz", (1, 3)) if maps.has_frequencies else ("time_s", (1, 2))
    tables = []
    for name, own in by_class(maps, classes):
        if np.ptp(own.fs) == 0:
            people = subject_means(own.attribution.sum(others), own)
            low, high = _interval(people)
            columns = {axis: getattr(own, axis)[0], "attribution": people.mean(0)}
            tables.append(pd.DataFrame({"class": name, **columns, "from": low, "to": high}))
    empty = pd.DataFrame(columns=["class", axis, "attribution", "from", "to"])
    return pd.concat(tables, ignore_index=True) if tables else empty


def checks(maps: Maps, classes: Sequence[str]) -> pd.DataFrame:
    rows = []
    for name, own in by_class(maps, classes):
        table = own.table()
        left = np.concatenate([own.masked_top[:, None], own.masked_random], 1).mean(2)
        drops = subject_means(own.output[:, None] - left, own)
        top, by_chance = drops.mean(0)[0], drops.mean(0)[1:]
        rows.append(
            {
                "class": name,
                "subjects": len(drops),
                "windows": len(own),
                "predicted_so": int((own.predicted == name).sum()),
                "completeness_error": completeness_error(table),
                "drop_top": top,
                "drop_random": by_chance.mean(),
                "deletion_passed": bool(top > max(LEAST_DROP, *by_chance)),
            }
        )
    return pd.DataFrame(rows)


def completeness_error(table: pd.DataFrame) -> float:
    """How far the maps' sums miss what they should explain, as a share of that."""
    due = (table["output"] - table["baseline_output"]).to_numpy()
    missed = np.abs(table["attributed"].to_numpy() - due).sum()
    return float(missed / total) if (total := np.abs(due).sum()) > 0 else np.nan


def _drawn_means(people: NDArray[np.float64]) -> NDArray[np.float64]:
    """One subject gives none."""
    return resampled(people) / len(people) if len(people) > 1 else people[:0]


def _interval(people: NDArray[np.float64]) -> NDArray[np.float64]:
    if len(people) < 2:
        return np.full((2, people.shape[1]), np.nan)
    # In pieces, because a long signal's resamples would take gigabytes.
    pieces = np.array_split(people, 1 + people.shape[1] // 4096, axis=1)
    return np.hstack([np.quantile(_drawn_means(piece), QUANTILES, axis=0) for piece in pieces])
