"""Rhythm context: its features, and its way to networks, heads and predictions."""

import io
import json
import shutil

import numpy as np
import onnx
import pandas as pd
import pytest
import wfdb
from helpers import (
    BRIEF_EXPLANATION,
    SCORES_ONLY,
    TINY,
    beat_train,
    read_json,
    simulated_paths,
    write_beat_cohort,
)

import ecgflow
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.preprocessing.context.atrial import atrial_features
from ecgflow.preprocessing.context.beat_series import beat_series_features
from ecgflow.preprocessing.context.dominant_beat import dominant_beat_features
from ecgflow.preprocessing.context.intervals import rr_features
from ecgflow.preprocessing.context.kinds import WIDTHS
from ecgflow.preprocessing.context.rhythm_series import RhythmSeries
from ecgflow.preprocessing.context.variability import hrv_features

KINDS = "NNNNNSNNNNV" * 6
CHANCES = ["p_N", "p_S", "p_V"]


def is_(kind):
    return np.array(list(KINDS)) == kind


def test_rr_features_are_ratios_and_mark_an_early_beat():
    times = np.cumsum(np.r_[np.full(20, 0.8), 0.4, 1.2, np.full(20, 0.8)])
    features = rr_features(times)
    assert features.shape == (len(times), sum(WIDTHS["rr"]))
    np.testing.assert_allclose(features[20, :3], np.log([0.5, 0.5, 0.4 / 1.2]), atol=1e-9)
    np.testing.assert_allclose(features[:15, :4], 0, atol=1e-9)
    np.testing.assert_allclose(rr_features(1.5 * times + 7), features, atol=1e-6)


def test_only_a_wide_beat_differs_from_the_dominant_one_at_any_gain_and_polarity():
    signal, beats = beat_train(KINDS)
    features = dominant_beat_features(signal, 250, beats / 250)
    assert features.shape == (len(beats), sum(WIDTHS["dominant-beat"]))
    assert features[is_("V"), 0].min() > features[~is_("V"), 0].max() + 1
    turned = dominant_beat_features(3 - 4 * signal, 250, beats / 250)
    np.testing.assert_allclose(turned, features, atol=1e-3)


def test_the_dominant_beat_is_the_timely_one_even_in_bigeminy():
    signal, beats = beat_train("NV" * 30 + "NNNN")
    distances = dominant_beat_features(signal, 250, beats / 250)[:60, 0]
    assert distances[1::2].min() > distances[::2].max() + 1


def test_atrial_features_ignore_gain_and_polarity_and_show_fibrillation(physionet):
    marks = wfdb.rdann(str(physionet / "mitdb/202"), "atr")
    times = marks.sample[np.isin(marks.symbol, [*"NAaVF"])] / 360
    signal = ecgflow.read(physionet / "mitdb/202").signal[0]
    features = atrial_features(signal, 360, times)
    assert features.shape == (len(times), sum(WIDTHS["atrial"]))
    np.testing.assert_allclose(atrial_features(3 - 4 * signal, 360, times), features, atol=1e-2)
    sinus, fibrillation = features[times < 600], features[(times > 1620) & (times < 1780)]
    for column in (4, -1):  # How alike nearby P waves are, and how often intervals recur.
        assert np.quantile(sinus[:, column], 0.05) > np.quantile(fibrillation[:, column], 0.95)


def test_a_beat_series_ignores_gain_polarity_the_order_of_leads_and_where_beats_are_marked():
    signal, beats = beat_train("NNNNSNNNV" * 8)
    leads, (shared, own) = np.stack([signal, np.gradient(signal) * 4]), WIDTHS["beat-series"]
    plain = beat_series_features(leads, 250, beats / 250)
    assert plain.shape == (len(beats), shared + 2 * own)
    other = beat_series_features(leads[::-1] * np.float32([[-1], [3]]), 250, beats / 250 + 8 / 256)
    swapped = np.hstack([other[:, :shared], other[:, -own:], other[:, shared:-own]])
    assert np.quantile(np.abs(swapped - plain), 0.99) < 0.05


@pytest.mark.parametrize("count", [4, 200])
def test_both_series_are_finite_with_a_flat_lead_and_the_fewest_beats(count):
    signal, beats = beat_train("N" * count)
    for leads in (np.stack([signal, 0 * signal]), np.zeros((2, len(signal)), np.float32)):
        assert np.isfinite(beat_series_features(leads, 250, beats / 250)).all()
        series = RhythmSeries(leads, 250, beats / 250).around(np.array([2.0, 999.0]), 2.5)
        assert series.shape[1] == WIDTHS["rhythm-series"][0]
        assert np.isfinite(series).all(1).tolist() == [True, False]


def test_hrv_equals_sleepecgs():
    from sleepecg.feature_extraction import _hrv_timedomain_features

    rng = np.random.default_rng(0)
    samples = np.cumsum(np.rint(102 + 5 * np.sin(np.arange(370) * 1.3) + rng.uniform(-2, 2, 370)))
    times, intervals = samples / 128, np.diff(samples) / 128
    expected = _hrv_timedomain_features(intervals, times[1:], np.array([0]), 0, 400)[0]
    mean, sdnn, rmssd = expected[[0, 4, 5]]
    found = np.exp(hrv_features(times))
    assert len(found) == sum(WIDTHS["hrv"])
    np.testing.assert_allclose(found[:3] - [0, 0.002, 0.002], [mean, sdnn, rmssd], rtol=0.005)
    very_low, low, high = found[5:8]  # The sine has 0.26 Hz.
    assert high > 3 * max(very_low, low)


@pytest.mark.parametrize("count", [4, 5, 9])
def test_the_fewest_beats_and_a_flat_line_give_finite_features(count):
    times = np.cumsum([0.1, 0.05, 9, 0.7, 0.7, 0.3, 2, 0.7, 0.7][:count])
    flat = np.zeros(round(times[-1] * 128) + 1, np.float32)
    for found in (
        rr_features(times),
        hrv_features(times),
        dominant_beat_features(flat, 128, times),
        atrial_features(flat, 128, times),
    ):
        assert np.isfinite(found).all()


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    return write_beat_cohort(tmp_path_factory.mktemp("beat-cohort"))


def stored_context(root, classes):
    data = ECGDataModule(
        dataset="aami-beats",
        dataset_options={"database": "svdb", "classes": classes},
        root=str(root),
        window=64,
        context=[*WIDTHS],
    )
    table = data.store.table
    context = data.store.values.read_with_context(table.index.to_numpy())[1]
    keys = table[["record", "lead", "start"]].astype(str)
    return pd.DataFrame(context, pd.MultiIndex.from_frame(keys)).sort_index()


def test_no_label_reaches_the_context(cohort, tmp_path):
    whole = stored_context(cohort, ["N", "S", "V"])
    relabelled = shutil.copytree(cohort, tmp_path / "relabelled")
    for file in relabelled.glob("svdb/*.atr"):
        marks = wfdb.rdann(str(file.with_suffix("")), "atr")
        symbols = np.random.default_rng(0).permutation(marks.symbol).tolist()
        wfdb.wrann(file.stem, "atr", marks.sample, symbols, write_dir=str(file.parent))
    assert stored_context(relabelled, ["N", "S", "V"]).equals(whole)
    without_v = stored_context(cohort, ["N", "S"])
    assert len(without_v) < len(whole)
    assert without_v.equals(whole.loc[without_v.index])


def flags(root):
    options = json.dumps({"database": "svdb", "classes": ["N", "S", "V"]})
    return [
        *("-c", "resnet1d-beats.yaml", "--data.dataset=aami-beats", f"--data.root={root}"),
        *(f"--data.dataset_options={options}", "--data.leads=each", "--data.test_leads=main"),
        *("--data.split=subject", "--data.val_fraction=0.15", "--data.batch_size=32"),
        *("--data.window=64", "--trainer.max_epochs=5"),
        "--data.pipeline=[time-warp, wander, noise, polarity, zscore]",
    ]


@pytest.fixture(scope="module")
def trained(cli, cohort, tmp_path_factory):
    run = tmp_path_factory.mktemp("context") / "run"
    heads = "--heads=[logistic, {name: logistic, label: alone, tap: context}]"
    after = [*BRIEF_EXPLANATION, "--report=false"]
    result = cli("fit", *flags(cohort), heads, "--calibrate=true", *after, "--out", run)
    assert (result.status, "failed:" in result.err) == (0, False), result.err
    assert "class (logistic)" in result.out
    return run


def test_every_head_finds_what_only_the_context_shows(trained, cli, cohort):
    heads = read_json(trained / "metrics.json")["heads"]
    assert {label: own["per_class"]["S"]["f1"] > 0.9 for label, own in heads.items()} == {
        "softmax": True,
        "logistic": True,
        "alone": True,
    }
    assert cli("fit", *flags(cohort), "--data.context=[]", *SCORES_ONLY, "--out=blind").status == 0
    assert ecgflow.load("blind").metrics["heads"]["softmax"]["per_class"]["S"]["f1"] < 0.5


def test_every_lead_trains_and_the_main_one_tests(trained):
    split = pd.read_csv(trained / "split.csv")
    leads = split["window"].str.split(":").str[1].groupby(split["split"]).agg(set).to_dict()
    assert leads == {"train": {"II", "V1"}, "val": {"II"}, "test": {"II"}}


@pytest.mark.parametrize("head", ["softmax", "logistic", "alone"])
def test_predict_gives_the_tests_probabilities_for_any_stretch(trained, cli, cohort, head):
    tested = pd.read_csv(trained / "predictions.csv").query("head == @head")
    record = tested["record"].iloc[0]
    expected = tested[tested["record"] == record]
    expected = expected.set_index(expected["window"].str.split(":").str[2].astype(int))
    for span, count in (([], len(KINDS)), (["--start=20", "--end=23"], 2)):
        result = cli(
            "predict", trained, cohort / record, "--annotations=atr", "--head", head, *span
        )
        found = pd.read_csv(io.StringIO(result.out), index_col="sample")
        if span:  # A window that crosses the span's ends is padded there.
            found = found.query("start_s >= 20 and end_s <= 23")
        assert len(found) >= count
        np.testing.assert_allclose(found[CHANCES], expected.loc[found.index, CHANCES], atol=1e-4)


def test_a_run_with_context_takes_every_command(trained, cli, cohort, undrawn):
    run = shutil.copytree(trained, "run")
    for command in (
        ["test", run, "--out=tested"],
        ["refit", run, "--heads=[{name: knn, tap: input}]"],
        ["report", run],
        ["explain", run, cohort / "svdb/800", "--explainer=grad-cam"],
    ):
        result = cli(*command)
        assert (result.status, "failed:" in result.err) == (0, False), result.err
    assert "context is held fixed" in result.out
    again, first = (pd.read_csv(f"{folder}/predictions.csv") for folder in ("tested", run))
    pd.testing.assert_frame_equal(again, first, atol=1e-6)
    assert set(ecgflow.load("run-refit").metrics["heads"]["knn"]) > {"temperature"}


@pytest.mark.slow
@pytest.mark.parametrize("tap", ["context", "input", "signal", "features"])
def test_an_export_takes_the_context_as_a_second_input(trained, cli, tap):
    assert (
        cli("refit", trained, f"--heads=[{{name: logistic, tap: {tap}}}]", "--out=run").status == 0
    )
    result = cli("export", "run")
    assert result.status == 0, result.err
    assert [port.name for port in onnx.load("run/model.onnx").graph.input] == ["window", "context"]


def test_too_few_beats_are_unreadable_and_say_why(trained):
    signal, beats = beat_train("NNN")
    record = ecgflow.Record(signal[None], 250, ["II"])
    with pytest.warns(ecgflow.EcgflowWarning, match="too few beats"):
        rows = ecgflow.load(trained).predict(record, beats=beats)
    assert rows["predicted"].tolist() == ["unreadable"] * 3


def test_a_long_recording_has_the_same_context_in_any_stretch(trained):
    signal, beats = beat_train(KINDS * 70, 128)  # An hour, and so two parts.
    record, run = ecgflow.Record(signal[None], 128, ["II"]), ecgflow.load(trained)
    whole, middle = run.predict(record).set_index("sample"), len(signal) / 256
    assert len(whole) == len(beats)
    for start in (middle - 10, middle + 400):
        part = run.predict(record, start_s=start, end_s=start + 20).set_index("sample")
        assert len(part) > 20
        np.testing.assert_allclose(part[CHANCES], whole.loc[part.index, CHANCES], atol=1e-5)


def test_hrv_alone_needs_no_network_and_predicts_as_it_tested(cli, quick):
    alone = ["--model.backbone=null", "--heads=[{name: logistic, tap: context}]"]
    result = cli("fit", "-c", quick, "--data.context=[hrv]", "--data.leads=main", *alone, "--out=r")
    assert result.status == 0, result.err
    assert np.load("r/features/train.npz")["tap_context"].shape[1] == sum(WIDTHS["hrv"])
    tested = pd.read_csv("r/predictions.csv").groupby("record").first().iloc[0]
    found = ecgflow.load("r").predict(simulated_paths()[tested.name]).iloc[0]
    assert found["p_ARR"] == pytest.approx(tested["p_ARR"], abs=1e-5)


def test_an_image_backbone_takes_context(cli):
    result = cli("fit", "-c", "demo.yaml", *TINY, "--data.context=[hrv]", "--out=run")
    assert result.status == 0, result.err
    assert np.load("run/features/test.npz")["tap_maxpool7"].shape[1] == 128 + sum(WIDTHS["hrv"])


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--data.context=[rr]", "this dataset labels no beats"),
        ("--data.context=[hrv, hrv]", "names hrv twice"),
        ("--data.context=[hvr]", "hrv"),
        ("--heads=[{name: svm, tap: context}]", "needs a run with data.context"),
        ("--model.context_noise=-1", "context_noise"),
    ],
)
def test_a_mistake_is_named(cli, quick, flag, message):
    result = cli("fit", "-c", quick, flag)
    assert (result.status, message in result.err) == (2, True), result.err
