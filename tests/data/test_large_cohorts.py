"""What keeps memory from growing with the cohort. benchmarks/large_cohort.py measures the whole."""

import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import TINY, TINY_COHORT, write_record
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score

import ecgflow
from ecgflow.data import preparing, store
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.store import prepare_store
from ecgflow.datasets.simulated import simulate
from ecgflow.heads import estimators, sizing, streaming
from ecgflow.heads.features import FeatureWriter, open_features
from ecgflow.heads.head import Head
from ecgflow.preprocessing import windows
from ecgflow.tasks.multiclass import MultiClass

SETTINGS = windows.WindowSettings(250.0, 250)


def peak_of(work):
    """The lower of two, because the interpreter may grow a table of its own during one."""
    peaks = []
    for _ in range(2):
        tracemalloc.start()
        try:
            result = work()
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    return result, min(peaks)


@pytest.fixture
def recording(tmp_path, monkeypatch):
    monkeypatch.setenv("ECGFLOW_CACHE", str(tmp_path / "cache"))
    minute = simulate("NSR", 60, np.random.default_rng(0))
    path = write_record(tmp_path / "long", np.tile(minute, (360, 1)))
    return ecgflow.Recording(path=path, name="long", subject="a", label="A")


@pytest.mark.slow
def test_a_long_recordings_windows_are_never_all_in_memory(recording, monkeypatch):
    monkeypatch.setattr(preparing, "_HELD_BYTES", 1 << 16)
    monkeypatch.setattr(windows, "PIECE_VALUES", 1 << 15)
    monkeypatch.setattr("ecgflow.io.stream.PIECE_VALUES", 1 << 15)
    # Under another name each time, or the second would find the first's store.
    renamed = (replace(recording, name=name) for name in "ab")
    prepared, peak = peak_of(lambda: prepare_store([next(renamed)], SETTINGS))
    stored = prepared.values.read_with_context(np.arange(len(prepared.table)))[0]
    np.testing.assert_array_equal(stored.reshape(2, -1), ecgflow.read(recording.path).signal)
    assert peak < stored.nbytes / 4


def test_a_file_that_changes_while_it_is_read_leaves_no_store(recording, monkeypatch, tmp_path):
    def change_first(*arguments):
        write_record(recording.path, simulate("ARR", 9, np.random.default_rng(0)))
        return preparing.write_windows(*arguments)

    monkeypatch.setattr(store, "write_windows", change_first)
    with pytest.raises(ecgflow.EcgflowError, match="changed while it was read"):
        prepare_store([recording], SETTINGS)
    assert not list((tmp_path / "cache/windows").glob("*/"))


def test_a_newer_store_is_refused_and_kept(recording):
    index = prepare_store([recording], SETTINGS).folder / "store.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | {"format": 99}))
    with pytest.raises(ecgflow.EcgflowError, match=r"has format 99.*Upgrade ecgflow"):
        prepare_store([recording], SETTINGS)
    assert index.is_file()


def test_a_window_costs_a_few_bytes():
    data = ECGDataModule("simulated", TINY_COHORT, window=16)
    assert data.windows.memory_usage(deep=True).sum() < 25 * len(data.windows)


def test_tables_are_the_same_in_parts(run, cli, monkeypatch, tmp_path):
    for module in ("ecgflow.utils.tables", "ecgflow.data.window_table"):
        monkeypatch.setattr(f"{module}.ROWS_AT_ONCE", 7)
    assert cli("fit", "-c", "demo", *TINY, "--trainer.max_epochs=3", "--out=run").status == 0
    assert cli("test", "run", "--out=again").status == 0
    for name in ("run/split.csv", "run/predictions.csv", "again/metrics.json"):
        assert (tmp_path / name).read_text() == (run / name.partition("/")[2]).read_text()


@pytest.fixture
def cohort(tmp_path):
    """Features on disk. One window in twenty is of the last class."""
    rng = np.random.default_rng(0)
    targets = rng.choice(3, 60_000, p=[0.6, 0.35, 0.05])
    targets.sort()  # As a store has them: one class after the other.
    values = (rng.normal(size=(len(targets), 300)) + 0.1 * rng.normal(size=(3, 300))[targets]) * 9
    writer = FeatureWriter(path := tmp_path / "train.npz")
    for part in np.array_split(values, 7):
        writer.add({"fc": part})
    writer.finish(lambda: [[f"é:{row}"] for row in range(len(targets))], targets)
    return path, values.astype(np.float32), targets


def test_feature_files_are_numpys_own_and_are_checked(cohort):
    path, values, targets = cohort
    file, mapped = np.load(path), open_features(path, "fc")
    for key, ours in zip(("window", "target", "tap_fc"), mapped, strict=True):
        np.testing.assert_array_equal(file[key], ours)
    np.testing.assert_array_equal(mapped.values, values)
    assert (mapped.windows[-1], mapped.targets.tolist()) == ("é:59999", targets.tolist())
    with path.open("r+b") as damaged:
        damaged.seek(9_000_000)
        damaged.write(b"noise")
    with pytest.raises(ecgflow.EcgflowError, match="is not as the run wrote it: Bad CRC"):
        open_features(path, "fc")


@pytest.mark.slow
def test_sgd_streams_and_scores_like_a_balanced_logistic_regression(cohort, monkeypatch):
    path, values, targets = cohort
    monkeypatch.setattr(streaming, "_ROWS_AT_ONCE", 500)
    head, rows = Head.from_entry("sgd", "fc"), np.arange(0, len(targets), 2)
    fitted, peak = peak_of(
        lambda: head.fit(MultiClass("ABC"), open_features(path, "fc").values, targets, 0, rows)
    )
    assert peak < values[rows].nbytes / 3
    reference = LogisticRegression(class_weight="balanced").fit(values[::2] / 9, targets[::2])
    expected = balanced_accuracy_score(targets[1::2], reference.predict(values[1::2] / 9))
    score = balanced_accuracy_score(targets[1::2], fitted.predict(values[1::2]))
    assert score > expected - 0.02 > 0.7


@pytest.mark.parametrize(
    ("evenly", "expected"), [(True, [148, 149, 3]), (False, [265, 32, 3])], ids=["even", "shares"]
)
def test_a_sample_keeps_the_rare_class(evenly, expected):
    targets = np.repeat([0, 1, 2], [9000, 1000, 3])
    rows = sizing.sample(targets, 300, evenly, seed=0)
    assert (len(set(rows)), rows.max() > 9000) == (300, True)
    np.testing.assert_allclose(np.bincount(targets[rows]), expected, atol=2)


def test_a_kernel_svm_refuses_half_a_million_windows():
    with pytest.raises(ecgflow.EcgflowError, match=r"does not scale to 500,000 .* --heads '\[sgd"):
        Head.from_entry("svm", "fc").check_size(500_000, 128)
    with pytest.raises(ecgflow.EcgflowError, match=r"1,562 MiB .*max_windows 65536"):
        Head.from_entry("logistic", "fc").check_size(100_000, 4096)
    with pytest.warns(ecgflow.EcgflowWarning, match="hold their 244 MiB"):
        Head.from_entry("logistic", "fc").check_size(500_000, 128)


@pytest.mark.slow
def test_both_ways_that_the_refusal_offers_work(run, cli, monkeypatch, tmp_path):
    monkeypatch.setitem(vars(estimators.svm), "_most_windows", (30, "too slow"))
    command = ["fit", "-c", "demo", *TINY, "--out=run"]
    for refused in (cli(*command), cli("refit", run, "--out=run")):
        assert (refused.status, "--heads.svm.max_windows 30" in refused.err) == (2, True)
        assert not (tmp_path / "run").exists()
    assert "must be 15 or more" in cli(*command, "--heads.svm.max_windows=2").err
    assert "with 30 of 48 windows" in cli(*command, "--heads.svm.max_windows=30").err
    assert ecgflow.load("run")._model.heads["svm"].estimator[0].n_samples_seen_ == 30
    searched = "--heads=[{name: sgd, search: {alpha: [1.0e-4, 1]}}]"
    assert cli("refit", run, searched, "--out=streamed").status == 0
    rows = pd.read_csv("streamed/predictions.csv").query("head == 'sgd'")
    assert (rows["label"] == rows["predicted"]).mean() > 0.7


@pytest.mark.parametrize("value", [0, 1.5, True, "all"])
def test_max_windows_is_a_count(value):
    with pytest.raises(ecgflow.EcgflowError, match="positive whole number"):
        Head.from_entry({"name": "svm", "max_windows": value}, "fc")
