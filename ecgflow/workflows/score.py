"""Scoring one set of annotations against another, by ANSI/AAMI EC57."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ecgflow.datasets.annotations.for_scoring import Source, sources_in
from ecgflow.errors import EcgflowError, abridged, require_positive, unknown_name, warn
from ecgflow.metrics import ec57
from ecgflow.metrics.ec57 import Labels, MappingName

_FOREVER_S = 1e9
_PACED = frozenset("/f")


def score(
    reference: str | os.PathLike[str],
    test: str | os.PathLike[str],
    *,
    start_s: float | None = None,
    end_s: float | None = None,
    mapping: MappingName = "ec57",
    fs: float | None = None,
    reference_annotator: str = "atr",
    test_annotator: str = "ecgflow",
) -> dict[str, Any]:
    """Do what `ecgflow score` does, and return what `--json` prints.

    Args:
        reference: The true annotations: a WFDB annotation file, a table, an EDF+ file, the CSV of
            `ecgflow predict`, or a folder of files.
        test: Those to be scored, in any of the same forms.
        start_s: By default 300, as in EC57, and 0 for a recording that is no longer than that.
        end_s: By default, the end of each recording.
        mapping: `de-chazal` counts atrial and junctional escape beats as N, and `ec57` as S.
        fs: The sampling rate, where neither side states it.
        reference_annotator: The ending of the reference's files in a folder.
        test_annotator: The ending of the test's files in a folder.
    """
    require_positive(end_s=end_s, fs=fs)
    if mapping not in ec57.MAPPINGS:
        raise unknown_name("mapping", mapping, ec57.MAPPINGS)
    if not 0 <= (start_s or 0) < (end_s or np.inf):
        raise EcgflowError(f"The start must be 0 s or later and before the end, but is {start_s}.")
    paths = [Path(each).expanduser() for each in (reference, test)]
    pairs = _paired(
        sources_in(paths[0], reference_annotator), sources_in(paths[1], test_annotator), paths
    )
    records, counted = {}, []
    for name, sources in pairs.items():
        true, called, last_s = _read(*sources, fs)
        last_s = min(last_s, end_s or np.inf)
        first_s = ec57.LEARNING_S * (last_s > ec57.LEARNING_S) if start_s is None else start_s
        if first_s >= last_s:
            raise EcgflowError(f"{name} ends at {last_s:g} s, before the start at {first_s:g} s.")
        counts, confusion = ec57.compare(true, called, (first_s, last_s), mapping)
        if not counts:
            raise EcgflowError(
                f"{name} has nothing to compare: the reference marks {_marked(true)}, and the "
                f"test {_marked(called)}."
            )
        is_paced = not _PACED.isdisjoint(true.symbols or ())
        records[name] = {
            "start_s": first_s,
            "end_s": last_s,
            "paced": is_paced,
            "scores": {key: ec57.scores_of(own) for key, own in counts.items()},
            "confusion": None if confusion is None else confusion.tolist(),
        }
        counted += [] if is_paced else [counts]
    classes = [*ec57.CLASSES, ec57.NO_BEAT]
    return {"mapping": mapping, "classes": classes, **ec57.totals(counted), "records": records}


def _paired(
    true: dict[str, Source], called: dict[str, Source], paths: list[Path]
) -> dict[str, tuple[Source, Source]]:
    """By name, or else by its last part. Two single recordings are one, whatever their names."""
    if len(true) == len(called) == 1 and not any(path.is_dir() for path in paths):
        return {next(iter(true)): (next(iter(true.values())), next(iter(called.values())))}
    pairs: dict[str, tuple[Source, Source]] = {}
    unknown = []
    for name, source in called.items():
        own = [name] if name in true else [n for n in true if Path(n).name == Path(name).name]
        if len(own) > 1 or (own and own[0] in pairs):
            raise EcgflowError(f"It is unclear which of {abridged(own)} goes with {name}.")
        pairs |= {own[0]: (true[own[0]], source)} if own else {}
        unknown += [] if own else [name]
    if not pairs:
        raise EcgflowError(
            f"{paths[0]} has {abridged(true)}, and {paths[1]} has {abridged(called)}. No "
            "recording is in both."
        )
    if unknown:
        warn(f"{len(unknown)} recording(s) have no reference: {abridged(unknown)}.")
    if untested := [name for name in true if name not in pairs]:
        warn(f"{len(untested)} reference recording(s) are not in the test: {abridged(untested)}.")
    return pairs


def _read(true: Source, called: Source, fs: float | None) -> tuple[Labels, Labels, float]:
    """With the recording's end. Without a header, that is taken to be the last mark."""
    duration = true.duration or called.duration
    rates = (true.fs or fs or called.fs, called.fs or fs or true.fs)
    both = [
        each.read(rate, duration or _FOREVER_S)
        for each, rate in zip((true, called), rates, strict=True)
    ]
    marks = np.concatenate(
        [np.ravel(t) for each in both for t in (each.times, *each.episodes.values())]
    )
    return both[0], both[1], duration or float(marks[marks < _FOREVER_S].max(initial=0))


def _marked(labels: Labels) -> str:
    kinds = ["beats"] * (labels.symbols is not None) + ["rhythms"] * bool(labels.episodes)
    return " and ".join(kinds) or "nothing"
