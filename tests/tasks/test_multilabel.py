"""Twelve leads and several classes a window, from the loss to the report."""

import ast
import io
import json

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import BRIEF_EXPLANATION, SCORES_ONLY, TWELVE, read_json, write_record
from sklearn import metrics as reference

import ecgflow
from ecgflow import registry
from ecgflow.metrics import bootstrap
from ecgflow.tasks.multilabel import MultiLabel

# Each class is a tone in a lead of its own. Whole hertz would give all windows one phase.
TONES = {"slow": (0, 3.3), "middle": (5, 11.1), "fast": (11, 29.4)}


class Tones:
    classes = tuple(TONES)
    multilabel = simulated = True

    def recordings(self, root):
        rng, times, recordings = np.random.default_rng(0), np.arange(800) / 100, []
        for number in range(64):
            labels = [name for bit, name in enumerate(TONES) if number >> bit & 1]
            signal = rng.normal(0, 0.2, (len(times), 12))
            for lead, hz in (TONES[name] for name in labels):
                signal[:, lead] += np.sin(2 * np.pi * (hz * times + rng.random()))
            if not (root / f"r{number}.hea").exists():
                write_record(root / f"r{number}", signal, 100, TWELVE)
            name = f"r{number}"
            recordings.append(
                ecgflow.Recording(path=root / name, name=name, subject=name, labels=labels)
            )
        return recordings


@pytest.fixture(autouse=True)
def registered(isolated_test):
    ecgflow.register("dataset", "tones")(Tones)


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tones")
    data = {"dataset": "tones", "root": str(folder), "fs": 100, "window": 100, "leads": TWELVE}
    model = {"backbone": "resnet1d", "backbone_options": {"width": 16, "blocks": 1}, "lr": 0.001}
    content = {"data": data, "model": model, "heads": ["svm"], "trainer": {"max_epochs": 20}}
    (folder / "tones.yaml").write_text(json.dumps(content | {"monitor": "val_loss"}))
    return folder / "tones.yaml"


@pytest.fixture(scope="module")
def run(cli, config):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(registry._registered, "dataset", {"tones": Tones})
        result = cli("fit", "-c", config, *BRIEF_EXPLANATION, "--out", config.parent / "run")
    assert result.status == 0, result.err
    assert "failed:" not in result.err
    assert "the ROC area's 95% interval" in result.out
    return config.parent / "run"


def members(labels):
    return np.array([[name in label.split("|") for name in TONES] for label in labels], int)


@pytest.mark.parametrize("head", ["softmax", "svm"])
def test_each_class_is_learned_and_scored_as_scikit_learn_does(run, head):
    table = pd.read_csv(run / "predictions.csv").query("head == @head")
    truth, chances = members(table["label"]), table[[f"p_{name}" for name in TONES]].to_numpy()
    scores = read_json(run / "metrics.json")["heads"][head]
    assert set(truth.sum(1)) >= {0, 1, 2}
    np.testing.assert_array_equal(members(table["predicted"]), chances > 0.5)
    assert scores["accuracy"] == pytest.approx(reference.accuracy_score(truth, chances > 0.5))
    assert scores["accuracy"] > 0.9


def test_scores_equal_scikit_learns():
    rng = np.random.default_rng(0)
    truth = (rng.random((300, 3)) < [0.1, 0.4, 0.7]).astype(int)
    chances = (0.25 * truth + 0.75 * rng.random(truth.shape)).round(1)  # With ties.
    called, subjects = chances > 0.5, np.arange(300) // 10
    scores = MultiLabel(list("abc")).score(chances, truth, [f"{s:02}" for s in subjects])
    balanced = [reference.balanced_accuracy_score(truth[:, c], called[:, c]) for c in range(3)]
    expected = {
        "accuracy": reference.accuracy_score(truth, called),
        "balanced_accuracy": np.mean(balanced),
        "macro_f1": reference.f1_score(truth, called, average="macro"),
        "macro_roc_auc": reference.roc_auc_score(truth, chances),
        "macro_pr_auc": reference.average_precision_score(truth, chances),
    }
    assert {key: scores[key] for key in expected} == pytest.approx(expected, abs=1e-6)
    assert scores["confusion"] == reference.multilabel_confusion_matrix(truth, called).tolist()
    for key, (low, high) in scores["intervals"].items():
        assert low < scores[key] < high
    logged = (
        MultiLabel("abc")
        .epoch_metrics()
        .clone("train_")(torch.tensor(called).long(), torch.tensor(truth))
    )
    for key in ("accuracy", "balanced_accuracy"):
        assert float(logged[f"train_{key}"]) == pytest.approx(expected[key])


def test_the_interval_of_the_roc_area_is_that_of_resampled_subjects(monkeypatch):
    monkeypatch.setattr(bootstrap, "_RESAMPLES", 40)
    rng = np.random.default_rng(1)
    truth, subjects = rng.integers(2, size=(90, 2)), np.arange(90) // 10
    chances = (0.3 * truth + 0.7 * rng.random(truth.shape)).round(1)
    areas = [
        reference.roc_auc_score(truth, chances, sample_weight=drawn[subjects])
        for drawn in bootstrap.draws(9)
    ]
    found = MultiLabel("ab").score(chances, truth, subjects.astype(str))["intervals"]
    assert found["macro_roc_auc"] == pytest.approx(np.quantile(areas, [0.025, 0.975]))


def test_people_without_any_class_are_on_every_side(run):
    split = pd.read_csv(run / "split.csv")
    assert split["subject"].nunique() == 64
    assert split.groupby("subject")["split"].nunique().max() == 1
    assert set(split.loc[split["label"] == "(none)", "split"]) == {"train", "val", "test"}


def test_predict_finds_the_leads_by_name(run, cli):
    record = ecgflow.read(run.parent / "r5")
    write_record(path := run.parent / "turned", record.signal[::-1].T, 100, TWELVE[::-1])
    table = pd.read_csv(io.StringIO(cli("predict", run, path).out))
    assert set(table["predicted"]) == {"fast|slow"}
    assert set(ecgflow.load(run).predict(run.parent / "r0")["predicted"]) == {"(none)"}


def test_a_class_is_explained_by_its_own_lead(run):
    with np.load(run / "explain" / "maps.npz") as maps:
        leads = maps["attribution"].sum((2, 3)).argmax(1)
        found = dict(zip(maps["explained"], leads, strict=True))
    assert found == {name: lead for name, (lead, _) in TONES.items()}
    assert "A window may have several classes" in (run / "report.html").read_text()


@pytest.mark.usefixtures("undrawn")
def test_a_recording_is_explained_for_each_class_found(run, cli, tmp_path):
    assert cli("explain", run, run.parent / "r3", "--out", "maps").status == 0
    assert set(pd.read_csv(tmp_path / "maps/windows.csv")["explained"]) == {"slow", "middle"}


@pytest.mark.usefixtures("undrawn")
def test_test_refit_and_compare(run, cli, tmp_path):
    assert cli("test", run, "--out", "again").status == 0
    assert read_json(tmp_path / "again/metrics.json") == read_json(run / "metrics.json")
    heads = "[knn, random-forest, xgboost, {name: logistic, search: {C: [1.0e-9, 1]}}]"
    result = cli("refit", run, "--heads", heads, "--out", "new")
    assert result.status == 0, result.err
    scores = read_json(tmp_path / "new/metrics.json")["heads"]
    assert min(each["macro_f1"] for each in scores.values()) > 0.9
    compared = json.loads(cli("compare", run, "new", "--metric=macro_f1", "--json").out)
    assert compared["bootstrap"]["b"] == pytest.approx(scores["knn"]["macro_f1"], abs=1e-6)


def test_folds_test_everyone_once(config, cli, tmp_path):
    flags = [*SCORES_ONLY, "--trainer.max_epochs=1", "--heads=[]"]
    result = cli("crossval", "-c", config, "--folds=2", *flags, "--out", "folds")
    assert result.status == 0, result.err
    assert pd.read_csv(tmp_path / "folds/predictions.csv")["window"].is_unique
    assert read_json(tmp_path / "folds/metrics.json")["counts"]["test"]["subjects"] == 64


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--data.windows_per_class=9"], "needs each to have exactly one"),
        (["--data.split=window", "--heads.svm.resplit=0.3"], "needs one class a window"),
    ],
)
def test_settings_for_one_class_a_window_are_refused(config, cli, flags, message):
    result = cli("fit", "-c", config, *flags)
    assert (result.status, message in result.err) == (2, True)


def test_ptb_xl_has_its_published_labels_patients_and_folds(physionet):
    table = pd.read_csv(physionet / "ptb-xl/ptbxl_database.csv", index_col=0)
    superclass = pd.read_csv(physionet / "ptb-xl/scp_statements.csv", index_col=0)
    superclass = superclass.query("diagnostic == 1")["diagnostic_class"]
    expected = {}
    for number, row in table.iterrows():
        if labels := set(superclass.filter(items=ast.literal_eval(row["scp_codes"]))):
            side = {9: "val", 10: "test"}.get(row["strat_fold"], "train")
            expected[f"ptb-xl/{number}"] = (labels, side, f"ptb-xl/patient{row['patient_id']:.0f}")
    found = ecgflow.create("dataset", "ptb-xl").recordings(physionet)
    assert {r.name: (set(r.labels), r.split, r.subject) for r in found} == expected
