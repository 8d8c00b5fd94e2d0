"""Score the model of atrial fibrillation, and print the tables of docs/af.md.

python benchmarks/pretrained_af.py [RUN]
"""

import argparse
from collections.abc import Iterator

import numpy as np
from held_out import Case, at_rate, cases, in_noise, share, show, svdb, with_interval

import ecgflow
from ecgflow.datasets.variations import retiming, rhythms
from ecgflow.io.gaps import runs_of
from ecgflow.metrics.ec57 import AF, Labels
from ecgflow.preprocessing.context.aligned import FS
from ecgflow.utils.files import data_root
from ecgflow.workflows.trained_run import TrainedRun

SHARES = ("sensitivity", "precision")
EXCERPT_S, EXCERPTS = 900, 6


def episodes(model: TrainedRun, record: ecgflow.Record) -> Labels:
    rows = model.predict(record)
    edges = np.r_[rows["start_s"], rows["end_s"].iloc[-1]]
    return Labels(episodes={AF: edges[runs_of((rows["predicted"] == AF).to_numpy())]})


def on_real_intervals() -> Iterator[Case]:
    """Evenly spread stretches of ltafdb's test people, with the beats of those of svdb."""
    rng, donors = np.random.default_rng(0), []
    for case in svdb():
        signal = at_rate(case.record.signal, case.record.fs, FS).astype(np.float32)
        samples = np.rint(case.truth.times * FS).astype(int)[:-2]
        donors.append(retiming.Donor(signal, samples, np.array(case.truth.symbols)[:-2]))
    for name, whole in rhythms.ltafdb_rhythms(data_root(), "test").items():
        for start in np.linspace(whole.times[0], whole.times[-1] - EXCERPT_S, EXCERPTS):
            if len((part := whole.between(start, start + EXCERPT_S)).times) > 100:
                signal = retiming.retimed(donors[rng.integers(len(donors))], part, EXCERPT_S, rng)
                edges = np.r_[0, part.times[:-1], EXCERPT_S]
                truth = Labels(episodes={AF: edges[runs_of(part.in_af)]})
                yield Case(
                    name, ecgflow.Record(signal, FS, ["ECG1", "ECG2"]), truth, (0, EXCERPT_S)
                )


def long_recordings() -> Iterator[tuple[str, list[Case]]]:
    mitdb = [case for case in cases("mitdb") if "/" not in (case.truth.symbols or ())]
    yield "mitdb", mitdb
    yield "mitdb, the first lead alone", [case.with_lead(0) for case in mitdb]
    for snr_db in (12, 6):
        yield f"mitdb, motion noise at {snr_db} dB", [in_noise(c, "em", snr_db) for c in mitdb]
    yield "ltafdb's intervals, simulated signal", list(on_real_intervals())


def by_duration(model: TrainedRun, name: str, own: list[Case]) -> list[str]:
    each = [case.counts(episodes(model, case.record)) for case in own]
    names, durations = (
        np.array([case.name for case in own]),
        np.array([c["AF duration"] for c in each]),
    )
    people = [durations[names == person].sum(0) for person in np.unique(names)]
    found = [counts["AF episodes"] for counts in each]
    hours = sum(case.span[1] - case.span[0] for case in own) / 3600
    return [
        *(name, f"{durations[:, 1].sum() / 3600:.1f} of {hours:.1f}"),
        *(share(people, key) for key in SHARES),
        with_interval(people),
        *(share(found, key) for key in SHARES),
    ]


def strips(model: TrainedRun) -> Iterator[list[object]]:
    """A strip is judged by the mean probability of its readable windows, as `--summary` does."""
    listed = ecgflow.create("dataset", "mixed-af").recordings(data_root())
    for name, database, end_s in (
        ("challenge-2017", "challenge-2017", None),
        ("challenge-2017, the first 10 s", "challenge-2017", 10),
        ("ptb-xl", "ptb-xl", None),
    ):
        counts = []
        for each in (r for r in listed if r.split == "test" and r.name.startswith(database)):
            record = ecgflow.read(each.path)
            signal = record.signal[:, : end_s and round(end_s * record.fs)]
            rows = model.predict(ecgflow.Record(signal, record.fs, record.leads))
            true, called = each.label == AF, rows[f"p_{AF}"].mean() > 0.5
            counts.append(np.array([true and called, true, true and called, called], float))
        having = f"{np.sum(counts, 0)[1]:.0f} of {len(counts)}"
        yield [name, having, *(share(counts, key) for key in SHARES), with_interval(counts)]


def main(model: TrainedRun) -> None:
    scores = ["Sensitivity", "Precision", "F1 (95% interval)"]
    show(
        ["By duration", "Hours of AF", *scores, "Episodes found", "Episodes that are true"],
        (by_duration(model, name, own) for name, own in long_recordings()),
    )
    show(["By strip", "With AF", *scores], strips(model))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", nargs="?", default="af")
    main(ecgflow.load(parser.parse_args().run))
