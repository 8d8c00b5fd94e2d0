"""Score the pretrained model on its test subjects, and print the tables of docs/pretrained.md.

python benchmarks/pretrained_beats.py [RUN]
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import resample_poly
from wfdb.processing import compare_annotations

import ecgflow
from ecgflow.metrics.bootstrap import confusions_by_subject, f1_intervals
from ecgflow.metrics.calibration import reliability
from ecgflow.utils.files import data_root
from ecgflow.workflows.trained_run import TrainedRun

CLASSES = ["N", "S", "V", "F"]
NO_BEAT = "none"
TOLERANCE_S = 0.15

# Gives a record's rows, with `sample` at the record's own rate.
Labeller = Callable[[ecgflow.Record, np.ndarray], pd.DataFrame]


def given(model: TrainedRun, record: ecgflow.Record, beats: np.ndarray) -> pd.DataFrame:
    return model.predict(record, beats=beats)


def detected(
    model: TrainedRun, record: ecgflow.Record, _: np.ndarray, lead: int = 0, sign: int = 1
) -> pd.DataFrame:
    return model.predict(replace(record, signal=sign * record.signal), lead=record.leads[lead])


def resampled(model: TrainedRun, record: ecgflow.Record, _: np.ndarray, fs: int) -> pd.DataFrame:
    ratio = Fraction(fs, round(record.fs)).as_integer_ratio()
    rows = model.predict(replace(record, signal=resample_poly(record.signal, *ratio, 1), fs=fs))
    return rows.assign(sample=np.rint(rows["sample"] * record.fs / fs).astype(int))


def in_pieces(model: TrainedRun, record: ecgflow.Record, _: np.ndarray, span: int) -> pd.DataFrame:
    length, pieces = round(span * record.fs), []
    for first in range(0, record.signal.shape[1] - length // 2, length):
        piece = ecgflow.Record(record.signal[:1, first : first + length], record.fs, ["ECG"])
        rows = model.predict(piece)
        pieces.append(rows.assign(sample=rows["sample"] + first))
    return pd.concat(pieces, ignore_index=True)


def compared(recordings: Iterable[ecgflow.Recording], labeller: Labeller) -> pd.DataFrame:
    """A row for each beat. A missed one is predicted as no beat, and a false one is no beat."""
    parts = []
    for recording in recordings:
        record, beats = ecgflow.read(recording.path), np.array([*recording.beats])
        labels, reach = np.array([*recording.beats.values()]), round(TOLERANCE_S * record.fs)
        rows = labeller(record, beats)
        # AHA's first five minutes are not annotated.
        rows = rows[(rows["sample"] > beats[0] - reach) & (rows["predicted"] != "unreadable")]
        match = compare_annotations(beats, rows["sample"].to_numpy(), reach)
        truth = np.full(len(rows), NO_BEAT, object)
        truth[match.matched_test_inds] = labels[match.matched_ref_inds]
        missed = pd.DataFrame({"label": labels[match.unmatched_ref_inds], "predicted": NO_BEAT})
        both = pd.concat([rows.assign(label=truth), missed]).assign(record=recording.name)
        parts.append(both.dropna(subset="label"))  # Q beats are not scored.
    return pd.concat(parts, ignore_index=True)


def confusions(rows: pd.DataFrame) -> np.ndarray:
    names = pd.Index([*CLASSES, NO_BEAT])
    codes = (names.get_indexer(rows[column]) for column in ("label", "predicted"))
    return confusions_by_subject(*codes, rows["record"], len(names))


def f1s(counts: np.ndarray) -> list[str]:
    totals = zip(counts.diagonal()[:-1], counts.sum(1), counts.sum(0), strict=False)
    return [f"{2 * hits / (true + called):.3f}" if true else "" for hits, true, called in totals]


def calibration_error(rows: pd.DataFrame) -> str:
    rows = rows[rows["predicted"] != NO_BEAT]
    confidence = rows[[f"p_{name}" for name in CLASSES]].max(axis=1).to_numpy()
    return f"{reliability(confidence, (rows['label'] == rows['predicted']).to_numpy()).error:.3f}"


def show(header: list[str], rows: Iterable[list[object]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, cells))} |")
    print()


def per_class(name: str, rows: pd.DataFrame) -> Iterable[list[object]]:
    counts = (each := confusions(rows)).sum(0)
    for n, (f1, ends) in enumerate(zip(f1s(counts), f1_intervals(each), strict=False)):
        if f1:
            shares = (f"{counts[n, n] / max(1, of.sum()):.3f}" for of in (counts[n], counts[:, n]))
            told = f"{f1} ({ends[0]:.2f} to {ends[1]:.2f})"
            yield [name, CLASSES[n], f"{counts[n].sum():,}", *shares, told]


def main(model: TrainedRun) -> None:
    listed = ecgflow.create("dataset", "mixed-beats").recordings(data_root())
    held_out = [recording for recording in listed if recording.split == "test"]
    labellers = {
        "Given beats": given,
        "Detected beats": detected,
        "Upside down": partial(detected, sign=-1),
        "The second lead": partial(detected, lead=1),
        **{f"Resampled to {fs:,} Hz": partial(resampled, fs=fs) for fs in (250, 360, 1000)},
        **{f"Cut into {span} s": partial(in_pieces, span=span) for span in (60, 10)},
    }
    found = {name: compared(held_out, partial(each, model)) for name, each in labellers.items()}
    aha = ecgflow.create("dataset", "aami-beats", database="ahadb").recordings(data_root())
    found["AHA record 0201"] = compared(aha[-1:], partial(detected, model))

    show(
        ["Beats", "Class", "Count", "Sensitivity", "Precision", "F1 (95% interval)"],
        [row for name in ("Given", "Detected") for row in per_class(name, found[f"{name} beats"])],
    )
    show(
        ["Input", "F1 N", "F1 S", "F1 V", "Calibration error"],
        ([n, *f1s(confusions(r).sum(0))[:3], calibration_error(r)] for n, r in found.items()),
    )
    records = ((n, confusions(r)[0]) for n, r in found["Detected beats"].groupby("record"))
    show(
        ["Record", "N", "S", "V", "F1 N", "F1 S", "F1 V"],
        ([n, *(f"{count:,}" for count in c.sum(1)[:3]), *f1s(c)[:3]] for n, c in records),
    )
    for recording in (listed[0], held_out[0]):
        start = time.perf_counter()
        model.predict(recording.path)
        print(f"{recording.name} takes {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", nargs="?", default="beats")
    warnings.simplefilter("ignore", ecgflow.EcgflowWarning)
    main(ecgflow.load(parser.parse_args().run))
