"""Explanations as `fit` and `ecgflow explain` give them."""

import shutil
import signal
import types

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import (
    BRIEF_EXPLANATION,
    TINY,
    beat_train,
    linear,
    read_json,
    simulated_paths,
    snapshot,
    write_record,
)
from torch import nn

import ecgflow
from ecgflow.datasets.simulated import simulate
from ecgflow.explain.attributor import Attributor

TRANSFORMS = {"cwt": "cwt", "stft": "{name: stft, length: 64, overlap: 0.9}"}


def planted_cohort(folder):
    """People of one kind. Half have bursts of 18 to 22 Hz, and nothing else sets them apart."""
    rng, times, recordings = np.random.default_rng(0), np.arange(250 * 40) / 250, []
    for number in range(24):
        label, values = ("plain", "burst")[number % 2], simulate("NSR", 40, rng)[:, :1]
        for second in range(0, 40, 2) if label == "burst" else ():
            envelope = np.exp(-(((times - second - rng.uniform(0.5, 1.5)) / 0.3) ** 2))
            values[:, 0] += 0.3 * envelope * np.sin(2 * np.pi * rng.uniform(18, 22) * times)
        path = write_record(folder / f"p{number}", values, leads=["II"], gain=1000)
        recordings.append(
            ecgflow.Recording(path=path, name=path.name, subject=path.name, label=label)
        )

    class Planted:
        classes = ("plain", "burst")

        def recordings(self, root):
            return recordings

    return Planted


def small_cnn(input_shape, num_classes):
    layers = [nn.Conv2d(3, 8, 3, padding=1), nn.ReLU(inplace=True), nn.MaxPool2d(2)]
    layers += [nn.Conv2d(8, 8, 3, padding=1), nn.ReLU(inplace=True), nn.AdaptiveAvgPool2d((32, 1))]
    return nn.Sequential(*layers, *linear((8, 32), num_classes))


def planted_beats(folder):
    """One class has a burst of 30 Hz in each QRS complex, and nothing else sets it apart."""
    rng, recordings = np.random.default_rng(0), []
    for number in range(12):
        signal, beats = beat_train("N" * 30, usual_s=1.4, seed=number)
        labels, times = rng.choice(["plain", "burst"], len(beats)), np.arange(len(signal)) / 250
        for beat_s in beats[labels == "burst"] / 250:
            envelope = np.exp(-(((times - beat_s) / 0.06) ** 2))
            signal += 0.15 * envelope * np.sin(2 * np.pi * (30 * times + rng.random()))
        path = write_record(folder / f"p{number}", signal[:, None], leads=["II"], gain=1000)
        marks = dict(zip(beats.tolist(), labels.tolist(), strict=True))
        recordings.append(
            ecgflow.Recording(path=path, name=path.name, subject=path.name, beats=marks)
        )
    return lambda: types.SimpleNamespace(
        classes=("plain", "burst"), recordings=lambda _: recordings
    )


@pytest.mark.usefixtures("undrawn")
def test_the_band_at_the_qrs_is_the_one_planted_there(cli, tmp_path):
    ecgflow.register("dataset", "planted")(planted_beats(tmp_path))
    ecgflow.register("backbone", "small")(small_cnn)
    flags = [
        *("--data.dataset=planted", "--data.window=200", "--heads=[]", "--report=false"),
        "--data.pipeline=[cwt, {name: image, size: 64}, center]",
        *("--model.backbone=small", "--model.optimizer=adam", "--model.lr=0.003"),
        *("--trainer.max_epochs=5", "--monitor=val_loss", "--explain.windows_per_class=4"),
        "--data.windows_per_class=null",
    ]
    result = cli("fit", "-c", "demo.yaml", *flags, "--out=run")
    assert result.status == 0, result.err
    band = pd.read_csv("run/explain/bands.csv", index_col="class").loc["burst"]
    blur = np.hypot(30 / 6, 1 / (np.pi * 0.06 * 2**0.5))  # The wavelet's and the short burst's.
    for low, high in ((band.low_hz, band.high_hz), (band.qrs_low_hz, band.qrs_high_hz)):
        assert 30 - 2.5 * blur < low < high < 30 + 2.5 * blur
    assert "at the QRS (Hz)" in cli("explain", "run", "--windows=1").out


def maps_of(folder):
    return dict(np.load(folder / "maps.npz"))


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_planted_band_is_recovered_and_lost_with_random_weights(transform, cli, tmp_path):
    ecgflow.register("dataset", "planted")(planted_cohort(tmp_path))
    ecgflow.register("backbone", "small")(small_cnn)
    flags = [
        *("--data.dataset=planted", "--data.window=256", "--heads=[]", "--report=false"),
        f"--data.pipeline=[{TRANSFORMS[transform]}, {{name: image, size: 64}}, center]",
        *("--model.backbone=small", "--model.optimizer=adam", "--model.lr=0.003"),
        *("--trainer.max_epochs=5", "--monitor=val_loss", "--data.test_fraction=0.3"),
        "--explain.windows_per_class=8",
    ]
    assert cli("fit", "-c", "demo.yaml", *flags, "--out=run").status == 0
    run = tmp_path / "run"
    assert read_json(run / "metrics.json")["heads"]["softmax"]["accuracy"] > 0.9
    table = pd.read_csv(run / "explain/bands.csv")
    assert list(table)[:3] == ["class", "low_hz", "high_hz"]
    band = table.set_index("class").loc["burst"]
    blur = 20 / 6  # The wavelet's own standard deviation at 20 Hz.
    assert 18 - blur <= band.low_hz < 20 < band.high_hz <= 22 + blur
    assert 18 <= band.peak_hz <= 22
    assert band.low_hz_from <= band.low_hz <= band.low_hz_to
    check = pd.read_csv(run / "explain/checks.csv", index_col="class").loc["burst"]
    assert check.completeness_error < 0.3
    assert check.deletion_passed

    def explained(out):
        flags = ["--windows=2", "--option=samples=16", f"--out={out}"]
        result = cli("explain", run, *flags)
        assert result.status == 0
        assert ("Do not rely on the maps of plain, burst" in result.out) == (out == "random")
        return maps_of(tmp_path / out)["attribution"].reshape(4, -1)

    trained = explained("trained")
    assert np.array_equal(trained, explained("again"))
    checkpoint = torch.load(run / "checkpoints/best.ckpt", weights_only=True)
    torch.manual_seed(1)
    fresh = small_cnn((3, 64, 64), 2)
    checkpoint["state_dict"] |= {f"backbone.{k}": v.data for k, v in fresh.named_parameters()}
    torch.save(checkpoint, run / "checkpoints/best.ckpt")
    for before, after in zip(trained, explained("random"), strict=True):
        assert after.any()
        assert abs(np.corrcoef(before, after)[0, 1]) < 0.5
    assert not pd.read_csv(tmp_path / "random/checks.csv")["deletion_passed"].any()


def test_maps_belong_to_test_windows_and_the_background_to_training(run):
    split = pd.read_csv(run / "split.csv", index_col="window")
    background = split.loc[np.load(run / "explain/background.npz")["window"]]
    assert set(background["split"]) == {"train"}
    assert background.groupby("label")["subject"].nunique().tolist() == [2, 2, 2]
    maps, table = maps_of(run / "explain"), pd.read_csv(run / "explain/windows.csv")
    assert set(split.loc[maps["window"], "split"]) == {"test"}
    assert split.loc[maps["window"], "label"].tolist() == maps["explained"].tolist()
    assert maps["attribution"].shape == maps["picture"].shape == (6, 1, 19, 19)
    network = pd.read_csv(run / "predictions.csv").query("head == 'softmax'").set_index("window")
    expected = [network.loc[row.window, f"p_{row.explained}"] for row in table.itertuples()]
    np.testing.assert_allclose(table["probability"], expected, atol=1e-4)
    starts = [int(window.rpartition(":")[2]) / 128 for window in maps["window"]]
    np.testing.assert_allclose(maps["start_s"], starts)


def test_a_moved_run_explains_a_new_recording_without_its_data(run, cli, tmp_path, monkeypatch):
    moved = shutil.copytree(run, tmp_path / "moved")
    monkeypatch.setattr(
        "ecgflow.workflows.loading.reopen", lambda *_: pytest.fail("read the dataset")
    )
    path = write_record(tmp_path / "new", simulate("CHF", 30, np.random.default_rng(5)))
    flags = ["--start=8", "--end=17", "--lead=v1", "--class=ARR"]
    result = cli("explain", moved, path, *flags)
    assert "They do not explain the svm head" in result.out
    folder = moved / "explain/recordings/new-shap"
    assert result.out.endswith(f"Folder: {folder}\n")
    table, maps = pd.read_csv(folder / "windows.csv"), maps_of(folder)
    expected = ecgflow.load(run).predict(path, head="softmax", lead="V1", start_s=8, end_s=17)
    np.testing.assert_allclose(table["start_s"], expected["start_s"])
    np.testing.assert_allclose(table["probability"], expected["p_ARR"], atol=1e-4)
    decided = ecgflow.load(run).predict(path, lead="V1", start_s=8, end_s=17)["predicted"]
    assert table["head_predicted"].tolist() == decided.tolist()
    assert maps["leads"].tolist() == [["V1"]] * 2
    assert (folder / "figures/1-ARR-at-8s.pdf").is_file()
    assert cli("explain", moved, path, "--end=4").out.endswith("new-shap-2\n")


@pytest.mark.usefixtures("undrawn")
def test_another_explainer_joins_the_report_and_replaces_nothing(run, cli, tmp_path):
    copy = shutil.copytree(run, tmp_path / "copy")
    result = cli("explain", copy, "--explainer=occlusion", "--option=patches=2", "--windows=1")
    assert result.status == 0, result.err
    assert (
        read_json(copy / "explain/occlusion/explanation.json")["explainer_options"]["patches"] == 2
    )
    assert (copy / "explain/bands.csv").read_text() == (run / "explain/bands.csv").read_text()
    page = (copy / "report.html").read_text("utf-8")
    assert page.index("<h2>Explanations (shap)") < page.index("<h2>Explanations (occlusion)")
    assert "replaces" not in result.err
    assert "this replaces the maps in" in cli("explain", copy, "--windows=1").err


def test_a_beat_model_on_signals_is_explained_along_the_waveform(cli, quick, databases, tmp_path):
    flags = ["--data.dataset=mitdb-beats", "--data.dataset_options=null", "--data.leads=main"]
    flags += [f"--data.root={databases}", "--data.windows_per_class=12"]
    assert cli("fit", "-c", quick, *flags, "--out=run").status == 0
    assert not (tmp_path / "run/explain").exists()
    brief = ["--explainer=integrated-gradients", "--windows=1"]
    assert cli("explain", "run", databases / "mitdb/100", *brief, "--out=found").status == 0
    for name, source in {"own": [], "new": [databases / "mitdb/100", "--annotations=atr"]}.items():
        result = cli("explain", "run", *source, *brief, f"--out={name}")
        assert result.status == 0, result.err
        maps = maps_of(tmp_path / name)
        assert maps["attribution"].shape[1:] == (1, 1, 256)
        beats = [int(window.rpartition(":")[2]) / 360 for window in maps["window"]]
        np.testing.assert_allclose(maps["start_s"] + maps["time_s"][:, 128], beats, atol=0.5 / 128)
        assert not (tmp_path / name / "bands.csv").exists()
        assert (tmp_path / name / "figures/waveform.png").is_file()


@pytest.mark.usefixtures("undrawn")
def test_records_at_their_own_rate_get_their_own_axes(cli, run, tmp_path):
    flags = [*TINY, *BRIEF_EXPLANATION, "--data.resample=false", "--heads=[]"]
    assert cli("fit", "-c", "demo.yaml", *flags, "--out=run").status == 0
    own, usual = maps_of(tmp_path / "run/explain"), maps_of(run / "explain")
    np.testing.assert_allclose(own["frequency_hz"], usual["frequency_hz"] * 250 / 128)
    np.testing.assert_allclose(own["time_s"], usual["time_s"] * 128 / 250)


def test_a_cropped_map_is_shown_without_axes_and_says_so(cli, tmp_path):
    ecgflow.register("transform", "crop")(lambda: nn.ZeroPad2d((0, 0, -20, 0)))
    flags = [*TINY[1:], *BRIEF_EXPLANATION, "--data.pipeline=[cwt, crop, {name: image, size: 19}]"]
    result = cli("fit", "-c", "demo.yaml", *flags, "--out=run")
    assert "The maps have no axes in Hz and seconds" in result.err
    assert not (tmp_path / "run/explain/bands.csv").exists()
    assert (tmp_path / "run/explain/figures/class-1-ARR.png").is_file()


@pytest.mark.parametrize(
    ("explain", "message"),
    [
        (lambda input, target: 1 / 0, "ZeroDivisionError"),
        (lambda input, target: input[0], "must give the input's shape"),
        (lambda input, target: input * torch.nan, "not finite"),
    ],
)
def test_a_failed_explanation_costs_nothing(explain, message, cli, quick, tmp_path):
    ecgflow.register("explainer", "broken")(lambda: explain)
    result = cli("fit", "-c", quick, "--explain.explainer=broken", "--out=run")
    assert result.status == 0
    assert message in result.err
    assert "To try again: ecgflow explain run" in result.err
    assert len(ecgflow.load("run").predict(simulated_paths()["simulated/arr01"])) == 10


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_stopping_the_explanation_leaves_a_complete_run(number, cli, quick, monkeypatch):
    monkeypatch.setattr(Attributor, "__call__", lambda *_: signal.raise_signal(number))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert cli("fit", "-c", quick, *BRIEF_EXPLANATION, "--out=run").status == 128 + number
    finally:
        signal.signal(signal.SIGINT, before)
    assert cli("test", "run").status == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--explain.explainer=shpa"], "Did you mean 'shap'"),
        (["--explain.explainer=shap", "--explain.explainer_options.samples=0"], "samples must be"),
        (["--explain.explainer=grad-cam", "--explain.explainer_options.layer=fc"], "is none"),
        (["--explain.background=0"], "explain.background must be"),
        (["--explain.windows=3"], "explain.windows_per_class"),
    ],
)
def test_a_mistake_in_the_config_stops_before_training(flags, message, cli, quick, tmp_path):
    result = cli("fit", "-c", quick, *flags)
    assert (result.status, message in result.err) == (2, True), result.err
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--explainer=gradcam"], "Did you mean 'grad-cam'"),
        (["--option=samples"], "KEY=VALUE"),
        (["--option=sample=3"], "Did you mean 'samples'? Available: samples, batch_size."),
        (["--windows=0"], "--windows must be"),
        (["--class=ARR"], "--class goes with a FILE"),
        (["FILE", "--class=arr"], "Did you mean 'ARR'"),
        (["FILE", "--start=500"], "no whole window"),
        (["--out=RUN"], "already holds a run"),
    ],
)
def test_a_mistake_in_the_command_changes_nothing(flags, message, cli, run):
    file, before = str(simulated_paths()["simulated/arr01"]), snapshot(run)
    result = cli("explain", run, *(f.replace("FILE", file).replace("RUN", str(run)) for f in flags))
    assert (result.status, message in result.err) == (2, True), result.err
    assert snapshot(run) == before
