"""Score `waves` and NeuroKit2 on LUDB's test subjects, and print the tables of docs/waves.md.

python benchmarks/pretrained_waves.py [RUN]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import neurokit2
import numpy as np
import pandas as pd
from held_out import show
from scipy.signal import resample_poly

import ecgflow
from ecgflow.data.sample_targets import true_events
from ecgflow.datasets.databases import TWELVE_LEADS
from ecgflow.datasets.dataset import Recording
from ecgflow.preprocessing.windows import WindowSettings
from ecgflow.tasks.per_sample import Events
from ecgflow.tasks.segmentation import Segmentation
from ecgflow.utils.files import data_root
from ecgflow.utils.numbers import number, span
from ecgflow.workflows.trained_run import TrainedRun

TASK = Segmentation(["P", "QRS", "T"])
FORMS = {"f1": ".3f", "mean_error_ms": ".1f"}
NOISE_SEED = 0

Finder = Callable[[ecgflow.Record], Events]  # For a record of one lead.


def ours(model: TrainedRun, record: ecgflow.Record) -> Events:
    rows = model.predict(record).query("predicted != 'unreadable'")
    numbers = pd.Index(TASK.classes).get_indexer(rows["predicted"]) + 1
    return Events(rows[["start_s", "end_s"]].to_numpy(), numbers)


def neurokit(method: str, record: ecgflow.Record) -> Events:
    """As its own examples do. A wave that lacks a limit is not found."""
    fs = round(record.fs)
    cleaned = neurokit2.ecg_clean(record.signal[0].astype(float), fs)
    peaks = neurokit2.ecg_peaks(cleaned, fs)[1]["ECG_R_Peaks"]
    try:
        limits = neurokit2.ecg_delineate(cleaned, peaks, fs, method=method)[1]
    except Exception as error:
        print(f"NeuroKit2's {method} fails on {record.name}: {type(error).__name__}: {error}")
        return Events(np.zeros((0, 2)), np.zeros(0, int))
    rows = sorted(
        (start / fs, end / fs, number)
        for number, wave in enumerate("PRT", 1)
        for start, end in zip(
            limits[f"ECG_{wave}_Onsets"], limits[f"ECG_{wave}_Offsets"], strict=False
        )
        if start is not None and end is not None and start < end
    )
    table = np.reshape(rows, (-1, 3))
    return Events(table[:, :2], table[:, 2].astype(int))


def at_rate(find: Finder, fs: int, record: ecgflow.Record) -> Events:
    signal = resample_poly(record.signal, fs, round(record.fs), 1, padtype="edge")
    return find(replace(record, signal=signal, fs=fs))


def upside_down(find: Finder, record: ecgflow.Record) -> Events:
    return find(replace(record, signal=-record.signal))


def in_noise(find: Finder, kind: str, decibels: float, record: ecgflow.Record) -> Events:
    """The ratio is that of the variances."""
    noise = ecgflow.read(data_root() / "nstdb" / kind).signal[0]
    start = np.random.default_rng([NOISE_SEED, int(record.name)]).integers(len(noise) - 7200)
    piece = resample_poly(noise[start : start + 7200], round(record.fs), 360, padtype="edge")
    piece = piece[: record.signal.shape[1]]
    piece = (piece - piece.mean()) / piece.std() * record.signal.std() / 10 ** (decibels / 20)
    return find(replace(record, signal=record.signal + piece))


@cache
def held_out_recordings() -> list[Recording]:
    recordings = ecgflow.create("dataset", "ludb").recordings(data_root())
    return [each for each in recordings if each.split == "test"]


def score(find: Finder, leads: tuple[str, ...] = ("ii",)) -> dict[str, dict]:
    tables = []
    for recording in held_out_recordings():
        for lead in leads:
            found = find(ecgflow.read(recording.path, leads=lead))
            truth = true_events(recording, lead, TASK, WindowSettings(1, 1))
            tables.append(TASK.test_rows(truth, found, (0, 10)).assign(subject=recording.subject))
    return TASK.score_table(pd.concat(tables))["per_class"]


def with_interval(own: dict, key: str, form: str) -> str:
    """A wave that is never found has no error."""
    if own[key] is None:
        return "-"
    return f"{own[key]:{form}} ({span(own['intervals'][key], form, ' to ')})"


def in_full(method: str, name: str, own: dict) -> list[str]:
    return [
        *(method, name, *(str(own[key]) for key in ("support", "missed", "false"))),
        *(with_interval(own, key, form) for key, form in FORMS.items()),
        *(number(own[f"{end}_error_ms"], ".1f") for end in ("onset", "offset")),
    ]


def main(model: TrainedRun) -> None:
    find = partial(ours, model)
    in_lead_ii = score(find)
    methods = {"`waves`": in_lead_ii}
    for each in ("dwt", "prominence"):
        methods[f"NeuroKit2, {each}"] = score(partial(neurokit, each))
    header = ["Method", "Wave", "True", "Missed", "False", "F1", "Mean error", "Onset", "Offset"]
    rows = [
        in_full(method, name, own)
        for method, scores in methods.items()
        for name, own in scores.items()
    ]
    show(header, rows)

    inputs = {
        "Lead II": in_lead_ii,
        "All twelve leads": score(find, TWELVE_LEADS),
        "Lead II upside down": score(partial(upside_down, find)),
        "Resampled to 128 Hz": score(partial(at_rate, find, 128)),
        "Baseline wander at 0 dB": score(partial(in_noise, find, "bw", 0)),
        "Muscle noise at 12 dB": score(partial(in_noise, find, "ma", 12)),
        "Electrode motion at 12 dB": score(partial(in_noise, find, "em", 12)),
    }
    rows = [
        [name, *(number(own[key], form) for key, form in FORMS.items() for own in scores.values())]
        for name, scores in inputs.items()
    ]
    show(["Input", *(f"{a} {b}" for a in ("F1", "Error") for b in TASK.classes)], rows)

    record, began = ecgflow.read(data_root() / "mitdb" / "100"), time.perf_counter()
    model.predict(record)
    print(f"30 minutes of signal take {time.perf_counter() - began:.1f} s.")
    print(f"NeuroKit2 has the version {neurokit2.__version__}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", nargs="?", default="waves")
    warnings.simplefilter("ignore")
    main(ecgflow.load(parser.parse_args().run))
