"""The commands as Python functions, with dicts and objects."""

import gc
import re
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from helpers import TINY_COHORT, cohort_arrays, simulated_paths, small_network
from pytorch_lightning import Callback
from pytorch_lightning.loggers import CSVLogger
from sklearn.naive_bayes import GaussianNB

import ecgflow
from ecgflow import ECGDataModule, EcgflowError, EcgflowWarning

X, Y, PEOPLE = cohort_arrays()
BRIEF = {"trainer": {"max_epochs": 2}, "explain": {"explainer": None}, "report": False}
CONFIG = BRIEF | {
    "data": {"dataset": "simulated", "dataset_options": TINY_COHORT, "window": 256, "leads": "II"},
    "model": {"backbone": "resnet1d", "backbone_options": {"width": 4, "blocks": 1}},
    "heads": ["logistic"],
}


class Watcher(Callback):
    def __init__(self):
        self.seen = []

    def on_train_epoch_end(self, trainer, pl_module):
        self.seen.append("epoch")

    def on_test_end(self, trainer, pl_module):
        self.seen.append("test")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder, watcher = tmp_path_factory.mktemp("python"), Watcher()
    logger = CSVLogger(folder, "own", "")
    return ecgflow.fit(CONFIG, out=folder / "run", callbacks=[watcher], logger=logger), watcher


@pytest.fixture
def copied(fitted):
    return ecgflow.load(shutil.copytree(fitted[0].path, "run"))


def test_callbacks_and_loggers_take_part(fitted):
    run, watcher = fitted
    assert watcher.seen == ["epoch", "epoch", "test"]
    logged = pd.read_csv(run.path.parent / "own/metrics.csv")
    score = run.metrics["heads"]["logistic"]["balanced_accuracy"]
    assert logged["test_logistic_balanced_accuracy"].iloc[-1] == pytest.approx(score)
    assert "backbone: resnet1d" in (run.path.parent / "own/hparams.yaml").read_text()


def test_the_command_repeats_a_run_of_a_dict(fitted, cli):
    run = fitted[0].path
    assert cli("fit", "--config", run / "config.yaml", "--out", "again").status == 0
    assert Path("again/predictions.csv").read_text() == (run / "predictions.csv").read_text()


def test_embed_gives_the_features_that_the_run_stored(copied):
    stored, windows = np.load("run/features/test.npz"), pd.read_csv("run/split.csv")
    name = windows.query("split == 'test'")["record"].iloc[0]
    own = np.char.startswith(stored["window"], f"{name}:")
    record = ecgflow.read(simulated_paths()[name])
    np.testing.assert_allclose(copied.embed(record), stored["tap_pooled"][own], atol=1e-4)
    assert copied.embed(simulated_paths()[name], tap="signal", end_s=4).shape == (2, 256)
    with pytest.raises(EcgflowError, match="pooled"):
        copied.embed(record, tap="nowhere")

    with pytest.raises(EcgflowError, match=r"ecgflow\.Record\(signal"):
        copied.embed(record.signal)

    record.signal[:, 600:900] = np.nan
    with pytest.warns(EcgflowWarning):
        features, rows = copied.embed(record), copied.predict(record)
    assert np.isnan(features).all(1).tolist() == (rows["predicted"] == "unreadable").tolist()


def test_the_pretrained_model_embeds_each_beat():
    model, record = ecgflow.load("beats"), next(iter(simulated_paths().values()))
    features = model.embed(record)
    assert (len(features), np.isfinite(features).all()) == (len(model.predict(record)), True)


def test_test_scores_the_runs_own_windows_or_others(copied):
    assert copied.test()["heads"] == copied.metrics["heads"]
    options = TINY_COHORT | {"seed": 1}
    metrics = copied.test({"data": {"dataset": "simulated", "dataset_options": options}}, out="new")
    rows = pd.read_csv("new/predictions.csv").query("head == 'logistic'")
    assert (metrics["split"], rows["subject"].nunique()) == ("external", 12)
    accuracy = (rows["label"] == rows["predicted"]).mean()
    assert metrics["heads"]["logistic"]["accuracy"] == pytest.approx(accuracy)


def test_explain_takes_the_test_windows_or_a_recording(copied, undrawn):
    folder = copied.explain(explainer="grad-cam", windows_per_class=1)
    assert pd.read_csv(folder / "windows.csv")["explained"].tolist() == copied.classes
    record = ecgflow.read(next(iter(simulated_paths().values())))
    folder = copied.explain(record, options={"samples": 2}, target="CHF", end_s=2, out="maps")
    assert (folder, pd.read_csv("maps/windows.csv")["explained"].tolist()) == (
        Path("maps"),
        ["CHF"],
    )
    with pytest.raises(EcgflowError, match="go with a record"):
        copied.explain(target="CHF")


def test_export_writes_a_model_that_predicts_alike(copied):
    session = onnxruntime.InferenceSession(copied.export())
    x = np.random.default_rng(0).normal(size=(2, 1, 256)).astype(np.float32)
    expected = copied.predict(ecgflow.Record(x.reshape(1, -1), 128, ["II"])).filter(like="p_")
    found = session.run(None, {session.get_inputs()[0].name: x})[0]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_crossval_tests_every_subject_of_arrays_once():
    data = ECGDataModule.from_arrays(X, Y, subjects=PEOPLE, fs=128)
    with pytest.warns(EcgflowWarning, match="made from arrays"):
        study = ecgflow.crossval(CONFIG | {"data": data}, folds=2)
    tested = [set(pd.read_csv(run.path / "predictions.csv")["subject"]) for run in study.runs]
    assert sorted([*tested[0], *tested[1]]) == sorted(set(PEOPLE))
    assert study.metrics["heads"]["logistic"]["count"] == len(X)


def test_a_run_of_arrays_without_subjects_is_marked_in_its_scores_and_its_report(undrawn):
    with pytest.warns(EcgflowWarning, match="no subjects"):
        data = ECGDataModule.from_arrays(X, Y, fs=128)
    explain = {"explainer": "grad-cam", "windows_per_class": 1}
    with pytest.warns(EcgflowWarning):
        run = ecgflow.fit(CONFIG | {"data": data, "report": True, "explain": explain})
    assert run.metrics["subjects_known"] is False
    assert "new patients" in (run.path / "report.html").read_text()
    assert (run.path / "explain/maps.npz").is_file()
    x, y, people = cohort_arrays(people=1, seed=1)
    other = ECGDataModule.from_arrays(x, y, subjects=people, fs=128, test_fraction=1.0)
    assert run.test(other)["heads"]["logistic"]["count"] == len(x)


def test_a_run_of_objects_says_how_to_open_it_and_that_works():
    network = small_network()
    before = network[0].weight.clone()
    model = {"backbone": network, "loss": torch.nn.CrossEntropyLoss(label_smoothing=0.1)}
    data = CONFIG["data"] | {"pipeline": ["zscore", torch.nn.Tanh()]}
    with pytest.warns(EcgflowWarning) as caught:
        run = ecgflow.fit(
            BRIEF | {"data": data, "model": model, "heads": [GaussianNB()]}, out="run"
        )
    advice = re.findall(r"register\('(\w+)', '(.+?)'\)", " ".join(str(w.message) for w in caught))
    assert sorted(kind for kind, _ in advice) == ["backbone", "head", "loss", "transform"]
    assert network[0].weight.equal(before)
    record = next(iter(simulated_paths().values()))
    expected = run.predict(record)

    del run, caught
    gc.collect()
    with pytest.raises(EcgflowError, match=r"was an object\. Register what builds it"):
        ecgflow.load("run").predict(record)
    names = dict(advice)
    ecgflow.register("backbone", names["backbone"])(lambda input_shape, num_classes: network)
    ecgflow.register("transform", names["transform"])(lambda: torch.nn.Tanh())
    ecgflow.register("head", names["head"])(lambda: GaussianNB())
    pd.testing.assert_frame_equal(ecgflow.load("run").predict(record), expected)
    assert ecgflow.load("run").test()["heads"] == ecgflow.load("run").metrics["heads"]


@pytest.mark.parametrize(
    ("config", "keywords", "words"),
    [
        (CONFIG | {"modle": {}}, {}, "model"),
        (CONFIG | {"trainer": {"callbacks": [Watcher()]}}, {}, r"ecgflow\.fit\(\.\.\., callbacks="),
        (CONFIG | {"model": ecgflow.ECGModule("resnet1d")}, {}, "ECGModule"),
        (CONFIG, {"callbacks": [Watcher]}, "allback"),
        (CONFIG, {"logger": "csv"}, "ogger"),
        (CONFIG, {"overrides": {"data.test_fraction": 0}}, "test_fraction"),
        ([CONFIG], {}, "but is list"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_folder(config, keywords, words, tmp_path):
    with pytest.raises(EcgflowError, match=words):
        ecgflow.fit(config, **keywords)
    assert not list(tmp_path.rglob("config.yaml"))
