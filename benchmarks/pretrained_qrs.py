"""Score the detector beside others, and print the table of docs/qrs.md.

python benchmarks/pretrained_qrs.py [RUN]
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import neurokit2
import numpy as np
import sleepecg
from held_out import Case, after_an_artefact, case_of, cases, in_noise, no_ecgs, share, show, svdb

import ecgflow
from ecgflow.datasets.databases import TWELVE_LEADS
from ecgflow.io.stream import Stream
from ecgflow.metrics.ec57 import Labels
from ecgflow.preprocessing.detection.finding import PAN_TOMPKINS, find_beats

Detector = Callable[[ecgflow.Record], np.ndarray]


def ours(name: str, leads: int | None, record: ecgflow.Record) -> np.ndarray:
    stream = Stream.of_record(record)
    return find_beats(stream.only(range(len(stream.leads))[:leads]), name).beats


def of_sleepecg(record: ecgflow.Record) -> np.ndarray:
    return sleepecg.detect_heartbeats(record.signal[0].astype(float), record.fs)


def of_neurokit(record: ecgflow.Record) -> np.ndarray:
    clean = neurokit2.ecg_clean(record.signal[0], round(record.fs))
    return np.asarray(neurokit2.ecg_findpeaks(clean, round(record.fs))["ECG_R_Peaks"])


def ludb_leads() -> Iterator[Case]:
    for whole in cases("ludb", "ii", "test"):
        for row, lead in enumerate(TWELVE_LEADS):
            yield case_of("ludb", whole.name.removeprefix("ludb/"), lead).with_lead(row)


def tests() -> Iterator[tuple[str, list[Case]]]:
    yield "svdb, 7 people", svdb()
    yield "ludb, each lead of 28 people alone", list(ludb_leads())
    yield "stdb, 5 people", cases("stdb")
    yield "ahadb, 1 person", cases("ahadb")
    yield "svdb, after an artefact", [after_an_artefact(case) for case in svdb()]
    for name, kind, snr_db in (("motion", "em", 6), ("motion", "em", 0), ("muscle", "ma", 6)):
        yield f"svdb, {name} noise at {snr_db} dB", [in_noise(c, kind, snr_db) for c in svdb()]


def f1(detector: Detector, own: list[Case]) -> str:
    found = ((case, detector(case.record) / case.record.fs) for case in own)
    counts = (case.counts(Labels(times, "N" * len(times)))["QRS"] for case, times in found)
    return share(counts, form=".4f")


def main(run: str) -> None:
    detectors: dict[str, Detector] = {
        "`qrs`": partial(ours, run, None),
        "`qrs`, one lead": partial(ours, run, 1),
        "`pan-tompkins`": partial(ours, PAN_TOMPKINS, 1),
        f"SleepECG {sleepecg.__version__}": of_sleepecg,
        f"NeuroKit2 {neurokit2.__version__}": of_neurokit,
    }
    rows = [[name, *(f1(each, own) for each in detectors.values())] for name, own in tests()]
    made_up = (sum(len(each(r)) for r in no_ecgs().values()) for each in detectors.values())
    show(
        ["F1", *detectors],
        [*rows, ["Beats in six signals with no ECG", *map("{:,}".format, made_up)]],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", nargs="?", default="qrs")
    warnings.simplefilter("ignore")
    main(parser.parse_args().run)
