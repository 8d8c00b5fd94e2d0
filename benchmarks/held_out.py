"""The recordings that no pretrained model was trained on, as they are and disturbed."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.signal import resample_poly

import ecgflow
from ecgflow.datasets import physionet
from ecgflow.datasets.annotations.for_scoring import sources_in
from ecgflow.datasets.held_out import NOISE_UNTIL_S, side_of
from ecgflow.metrics import ec57
from ecgflow.metrics.bootstrap import QUANTILES, resampled
from ecgflow.metrics.ec57 import Labels
from ecgflow.transforms.disturbances import usual_span
from ecgflow.transforms.noise_bank import noise_size
from ecgflow.utils.files import data_root

warnings.simplefilter("ignore", ecgflow.EcgflowWarning)


class Case(NamedTuple):
    name: str
    record: ecgflow.Record
    truth: Labels
    span: tuple[float, float]  # What is scored, in seconds.

    def with_signal(self, signal: np.ndarray, **changes: object) -> "Case":
        return self._replace(record=replace(self.record, signal=signal, **changes))

    def with_lead(self, row: int) -> "Case":
        return self.with_signal(self.record.signal[[row]], leads=[self.record.leads[row]])

    def counts(self, called: Labels) -> ec57.Counts:
        return ec57.compare(self.truth, called, self.span)[0]


def case_of(database: str, record: str, annotator: str = "atr") -> Case:
    """As in EC57, the first five minutes are skipped. Of LUDB, so are the unmarked ends."""
    path = data_root() / database / record
    signal = ecgflow.read(path)
    duration = signal.signal.shape[1] / signal.fs
    (source,) = sources_in(Path(f"{path}.{annotator}"), annotator).values()
    truth, span = source.read(signal.fs, duration), (ec57.LEARNING_S, duration)
    if database == "ludb" and len(truth.times):
        span = (truth.times[0] - ec57.WINDOW_S, truth.times[-1] + ec57.WINDOW_S)
    return Case(f"{database}/{record}", signal, truth, span)


@cache
def cases(database: str, annotator: str = "atr", side: str | None = None) -> list[Case]:
    records = physionet.ensure(data_root(), database, annotations=(annotator,))
    return [
        case_of(database, r, annotator) for r in records if side in (None, side_of(database, r))
    ]


def svdb() -> list[Case]:
    return cases("svdb", side="test")


def at_rate(signal: np.ndarray, fs: float, new_fs: float) -> np.ndarray:
    return resample_poly(
        signal, *Fraction(new_fs / fs).limit_denominator(1000).as_integer_ratio(), -1
    )


@cache
def noise(kind: str, fs: float) -> np.ndarray:
    """The five minutes of nstdb that follow those for training."""
    record = ecgflow.read(data_root() / "nstdb" / kind)
    own = record.signal[:, round(NOISE_UNTIL_S * record.fs) :][:, : round(300 * record.fs)]
    return at_rate(own - own.mean(1, keepdims=True), record.fs, fs)


def in_noise(case: Case, kind: str, snr_db: float) -> Case:
    """Throughout, in every lead. The ratio is defined as in WFDB's nst."""
    signal, fs = case.record.signal, case.record.fs
    own, second = noise(kind, fs)[np.arange(len(signal)) % 2], round(fs)
    seconds = own[:, : own.shape[1] // second * second].reshape(len(own), -1, second)
    own = own / np.sqrt(seconds.var(2).mean(1))[:, None]
    sizes = noise_size(usual_span(torch.from_numpy(signal)[None], fs)[0], torch.tensor(snr_db))
    long = np.pad(own, ((0, 0), (0, signal.shape[1])), "reflect")[:, : signal.shape[1]]
    return case.with_signal(signal + sizes.numpy() * long)


def after_an_artefact(case: Case) -> Case:
    """Five minutes that open with swings of 5 mV at 8 Hz for 2 s. Those are not scored."""
    signal, fs = case.record.signal[:, : round(300 * case.record.fs)], case.record.fs
    times = np.arange(signal.shape[1]) / fs
    swings = 5 * np.sin(2 * np.pi * 8 * times) * (abs(times - 1.5) < 1)
    return case.with_signal(signal + swings)._replace(span=(3, 299.5))


def in_pieces(case: Case, seconds: int) -> Iterator[Case]:
    length = round(seconds * case.record.fs)
    for start in np.arange(case.span[0], case.span[1] - seconds + 1, 60):
        own = (case.truth.times >= start) & (case.truth.times < start + seconds)
        truth = Labels(case.truth.times[own] - start, np.array(case.truth.symbols)[own].tolist())
        signal = case.record.signal[:, round(start * case.record.fs) :][:, :length]
        yield case.with_signal(signal)._replace(truth=truth, span=(0, seconds))


def no_ecgs(fs: int = 250) -> dict[str, ecgflow.Record]:
    """Two minutes each. The muscle and the motion are recorded, and the others simulated."""
    rng, times = np.random.default_rng(0), np.arange(120 * fs) / fs
    since = (times + 0.03 * np.sin(times)) % 0.85
    signals = {
        "white noise": rng.normal(0, 0.2, len(times)),
        "hum": 0.3 * np.sin(2 * np.pi * 50 * times),
        "breathing": np.sin(2 * np.pi * 0.25 * times),
        "muscle": noise("ma", fs)[0, : len(times)],
        "motion": noise("em", fs)[0, : len(times)],
        "pulse": sum(h * np.exp(-(((since - at) / 0.1) ** 2)) for at, h in ((0.25, 1), (0.5, 0.4))),
    }
    hiss = rng.normal(0, 0.005, len(times))
    return {
        name: ecgflow.Record((x + hiss)[None], fs, ["ECG"], name) for name, x in signals.items()
    }


def beat_labels(rows: pd.DataFrame) -> Labels:
    rows = rows[rows["predicted"] != "unreadable"]
    return Labels(rows["time_s"].to_numpy(), rows["predicted"].tolist())


def share(counts: Iterable[np.ndarray], key: str = "f1", form: str = ".3f") -> str:
    """Of the pooled counts. Without any true event it is empty."""
    total = np.sum(list(counts), 0)
    value = ec57.scores_of(total)[key]
    return format(value, form) if total[1] and value is not None else ""


def with_interval(counts: list[np.ndarray]) -> str:
    """F1, and its 95% interval from resampling the people."""
    draws = [ec57.scores_of(each)["f1"] for each in resampled(np.array(counts))]
    low, high = np.nanquantile(np.array(draws, float), QUANTILES)
    return f"{share(counts)} ({low:.2f} to {high:.2f})"


def show(header: list[str], rows: Iterable[Iterable[object]]) -> None:
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for cells in rows:
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print()
