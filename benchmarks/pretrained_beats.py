"""Score the model of beats by EC57, and print the tables of docs/pretrained.md.

python benchmarks/pretrained_beats.py [RUN]
"""

import argparse
from collections.abc import Iterator

import numpy as np
from held_out import (
    Case,
    at_rate,
    beat_labels,
    cases,
    in_noise,
    in_pieces,
    share,
    show,
    svdb,
    with_interval,
)

import ecgflow
from ecgflow.datasets.held_out import side_of
from ecgflow.datasets.ptb_xl import PRETRAINED_RECORDS, rhythm_recordings
from ecgflow.metrics.ec57 import Counts, scores_of
from ecgflow.utils.files import data_root
from ecgflow.workflows.trained_run import TrainedRun

SCORED = ("QRS", "N", "S", "V")


def counts_of(model: TrainedRun, own: list[Case], given: bool = False) -> list[Counts]:
    def beats(case: Case) -> np.ndarray | None:
        return np.rint(case.truth.times * case.record.fs).astype(int) if given else None

    return [c.counts(beat_labels(model.predict(c.record, beats=beats(c)))) for c in own]


def other_inputs() -> Iterator[tuple[str, list[Case]]]:
    people = svdb()
    yield "The first lead alone", [case.with_lead(0) for case in people]
    yield "The second lead alone", [case.with_lead(1) for case in people]
    yield "Upside down", [case.with_signal(-case.record.signal) for case in people]
    yield (
        "Resampled to 500 Hz",
        [c.with_signal(at_rate(c.record.signal, c.record.fs, 500), fs=500) for c in people],
    )
    for seconds in (60, 10):
        yield f"Pieces of {seconds} s", [piece for c in people for piece in in_pieces(c, seconds)]
    for name, kind, snr_db in (("Motion", "em", 12), ("Motion", "em", 6), ("Muscle", "ma", 6)):
        yield f"{name} noise at {snr_db} dB", [in_noise(case, kind, snr_db) for case in people]
    yield "Motion noise at 6 dB, one lead", [in_noise(c, "em", 6).with_lead(0) for c in people]
    yield "stdb, 5 people", cases("stdb")
    yield "ahadb, 1 person", cases("ahadb")


def overview(name: str, counts: list[Counts]) -> list[str]:
    total = {key: np.sum([each[key] for each in counts], 0) for key in SCORED}
    false = sum(total[key][3] - total[key][2] for key in "SV")
    return [name, *(share([total[key]]) for key in SCORED), f"{100 * false / total['QRS'][1]:.1f}"]


def per_class(counts: list[Counts]) -> Iterator[list[str]]:
    for key in SCORED:
        own = [each[key] for each in counts]
        mean = np.mean([scores_of(each)["f1"] for each in own if each[1]])
        shares = (share(own, name) for name in ("sensitivity", "precision"))
        yield [key, f"{np.sum(own, 0)[1]:,.0f}", *shares, with_interval(own), f"{mean:.3f}"]


def resting_ecgs(model: TrainedRun) -> Iterator[list[object]]:
    """PTB-XL labels records and not beats. Fold 10 did not train `af` either."""
    groups = {"Normal": "NORM", "Sinus tachycardia": "STACH", "Left bundle branch block": "CLBBB"}
    groups |= {"Right bundle branch block": "CRBBB", "Atrial fibrillation": "AFIB", "Paced": "PACE"}
    listed = rhythm_recordings(data_root(), PRETRAINED_RECORDS)
    for name, code in groups.items():
        own = [
            recording
            for recording, codes in listed
            if code in codes
            and {"PVC", "PAC", "BIGU", "TRIGU", "SVARR", "PACE"}.isdisjoint({*codes} - {code})
            and side_of("ptb-xl", recording.subject) == "test"
            and (recording.split == "test" or code not in ("NORM", "AFIB"))
        ]
        called = np.concatenate([model.predict(each.path)["predicted"] for each in own])
        yield [name, len(own), *(f"{np.mean(called == label):.1%}" for label in "NSVFQ")]


def main(model: TrainedRun) -> None:
    found = counts_of(model, svdb())
    header = ["Class", "Count", "Sensitivity", "Precision", "F1 (95% interval)", "Mean F1"]
    show(header, per_class(found))
    show(
        ["Record", "N", "S", "V", "F1 N", "F1 S", "F1 V"],
        (
            [case.name, *(f"{own[k][1]:,.0f}" for k in "NSV"), *(share([own[k]]) for k in "NSV")]
            for case, own in zip(svdb(), found, strict=True)
        ),
    )
    show(
        ["Input", *(f"F1 {key}" for key in SCORED), "False S or V in 100 beats"],
        [
            overview("As recorded", found),
            overview("At the annotated times", counts_of(model, svdb(), given=True)),
            *(overview(name, counts_of(model, own)) for name, own in other_inputs()),
        ],
    )
    show(["PTB-XL", "Records", *"NSVFQ"], resting_ecgs(model))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", nargs="?", default="beats")
    main(ecgflow.load(parser.parse_args().run))
