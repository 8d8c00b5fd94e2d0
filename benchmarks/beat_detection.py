"""The beat detector against each database's annotations: python benchmarks/beat_detection.py"""

import time

import numpy as np
from wfdb.processing import compare_annotations

from ecgflow.datasets import physionet
from ecgflow.datasets.beat_sets import _DS2
from ecgflow.io.annotations import read_beats
from ecgflow.io.reading import read
from ecgflow.io.stream import Stream
from ecgflow.preprocessing.beat_detection import detect_beats
from ecgflow.utils.files import data_root

TOLERANCE_S = 0.15


def counts_of(database: str) -> dict[str, np.ndarray]:
    """Each record's found, false and missed beats, and the seconds that it took."""
    counts = {}
    for name in physionet.ensure(data_root(), database, annotations=("atr",)):
        path = data_root() / database / name
        record, start = read(path), time.perf_counter()
        found = detect_beats(Stream.of_record(record))
        seconds = time.perf_counter() - start
        annotated = read_beats(path, "atr").samples
        tolerance = round(TOLERANCE_S * record.fs)
        if database == "ahadb":  # Its first five minutes are not annotated.
            found = found[found > annotated[0] - tolerance]
        match = compare_annotations(annotated, found, tolerance)
        counts[name] = np.array([match.tp, match.fp, match.fn, seconds])
    return counts


def f1(counts: np.ndarray) -> float:
    return 2 * counts[0] / (2 * counts[0] + counts[1] + counts[2])


def main() -> None:
    sets = {database: counts_of(database) for database in ("mitdb", "svdb", "stdb", "ahadb")}
    sets["mitdb DS2"] = {name: sets["mitdb"][name] for name in _DS2.split()}
    print("| Data | Records | Beats | False | Missed | F1 | Worst record | Seconds a record |")
    print("|---" * 8 + "|")
    for name, counts in sets.items():
        found, false, missed, seconds = total = sum(counts.values())
        worst = min(counts, key=lambda record: f1(counts[record]))
        print(
            f"| {name} | {len(counts)} | {found + missed:,.0f} | {false:,.0f} | {missed:,.0f} | "
            f"{f1(total):.4f} | {worst} ({f1(counts[worst]):.3f}) | {seconds / len(counts):.2f} |"
        )


if __name__ == "__main__":
    main()
