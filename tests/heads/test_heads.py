import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import TINY, simulated_paths, snapshot
from sklearn.metrics import recall_score
from sklearn.model_selection import cross_val_predict
from sklearn.neighbors import KNeighborsClassifier

import ecgflow
from ecgflow.datasets.simulated import SimulatedCohort
from ecgflow.heads.head import Head
from ecgflow.heads.search import search, subject_folds
from ecgflow.tasks.multiclass import MultiClass

TASK = MultiClass(["A", "B", "C"])


def overlapping_classes(counts, seed):
    targets = np.repeat([0, 1], counts)
    return np.random.default_rng(seed).normal(size=(len(targets), 2)) + targets[:, None], targets


def test_a_balanced_svm_finds_the_rare_class_after_calibration_too():
    features, targets = overlapping_classes([300, 300], seed=1)
    recalls = {}
    for balanced in (None, False):
        head = Head.from_entry({"name": "svm", "balanced": balanced}, "features")
        estimator = head.fit(TASK, *overlapping_classes([900, 100], seed=0), seed=0)
        recalls[head.balanced] = recall_score(targets, estimator.predict_proba(features).argmax(1))
    assert recalls[False] < 0.3
    assert recalls[True] > 0.65


def test_a_head_that_takes_no_weights_cannot_be_balanced():
    assert not Head.from_entry("knn", "features").balanced
    head = Head.from_entry({"name": "knn", "balanced": True}, "features")
    with pytest.raises(ecgflow.EcgflowError, match="knn takes no weights"):
        head.fit(TASK, *overlapping_classes([9, 9], seed=0), seed=0)


def test_a_heads_own_types_load_only_if_its_factory_lists_them(tmp_path):
    def tree():
        return KNeighborsClassifier(algorithm="kd_tree")

    head = Head.from_entry(ecgflow.register("head", "tree")(tree).__name__, "features")
    features, targets = overlapping_classes([9, 9], seed=0)
    fitted = head.fit(TASK, features, targets, seed=0)
    head.save(fitted, tmp_path)
    with pytest.raises(ecgflow.EcgflowError, match=r"not trusted: .*KDTree"):
        head.load(tmp_path)
    tree.trusted_types = [
        "sklearn.metrics._dist_metrics.EuclideanDistance64",
        "sklearn.neighbors._kd_tree.KDTree",
    ]
    loaded = head.load(tmp_path)
    np.testing.assert_array_equal(loaded.predict_proba(features), fitted.predict_proba(features))


@pytest.mark.parametrize("name", sorted({*ecgflow.available("head")} - {"ridge"}))
def test_every_classifier_learns_and_survives_storage(name, tmp_path):
    head = Head.from_entry(name, "features")
    features, targets = overlapping_classes([100, 100], seed=1)
    fitted = head.fit(TASK, *overlapping_classes([100, 100], seed=0), seed=0)
    head.save(fitted, tmp_path)
    probabilities = head.load(tmp_path).predict_proba(features)
    np.testing.assert_array_equal(probabilities, fitted.predict_proba(features))
    assert (probabilities.argmax(1) == targets).mean() > 0.62


def test_the_forest_tries_log2_plus_one_features():
    forest = Head.from_entry("random-forest", "fc").fit(
        TASK, np.eye(100), np.arange(100) % 2, seed=0
    )
    assert (forest.n_estimators, forest.max_features) == (100, 7)


def test_missing_xgboost_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "xgboost", None)
    with pytest.raises(ecgflow.EcgflowError, match=r"pip install 'ecgflow\[xgboost\]'"):
        ecgflow.create("head", "xgboost")


def test_a_search_is_not_fooled_by_recognising_people():
    # One feature tells the class, weakly. The rest tell who it is, and one neighbour finds that.
    rng = np.random.default_rng(0)
    people, targets = np.repeat(np.arange(60), 5), np.repeat(np.arange(60) % 2, 5)
    features = np.c_[1.5 * np.arange(60) % 3 + rng.normal(size=60), rng.normal(size=(60, 3))][
        people
    ]
    features += rng.normal(0, 0.01, features.shape)
    head = Head.from_entry({"name": "knn", "search": {"neighbors": [1, 75]}}, "features")
    honest = search(head, TASK, features, targets, people.astype(str), seed=0)
    leaky = search(head, TASK, features, targets, np.arange(300).astype(str), seed=0)
    assert honest["tried"][0]["balanced_accuracy"] < 0.85
    assert leaky["tried"][0]["balanced_accuracy"] > 0.99

    folds, expected = subject_folds(TASK, targets, people.astype(str)), {}
    for neighbors in (1, 75):
        knn = ecgflow.create("head", "knn", neighbors=neighbors)
        expected[neighbors] = (
            cross_val_predict(knn, features, targets, cv=folds) == targets
        ).mean()
    scores = [tried["balanced_accuracy"] for tried in honest["tried"]]
    np.testing.assert_allclose(scores, [*expected.values()])
    assert honest["best"] == {"neighbors": max(expected, key=expected.get)}


def test_heads_run_on_the_signal_and_the_image_without_a_network(cli, tmp_path):
    heads = "--heads=[knn, {name: svm, tap: signal}]"
    result = cli("fit", "-c", "demo.yaml", *TINY, "--model.backbone=none", heads, "--out=run")
    assert result.status == 0, result.err
    assert "Epoch" not in result.err
    features = np.load(tmp_path / "run/features/train.npz")
    assert (features["tap_input"].shape[1], features["tap_signal"].shape[1]) == (3 * 19 * 19, 500)
    np.testing.assert_allclose(features["tap_input"].mean(0), 0, atol=1e-5)
    run = ecgflow.load("run")
    assert run.heads == list(run.metrics["heads"]) == ["knn", "svm"]
    row = pd.read_csv(tmp_path / "run/predictions.csv").query("head == 'svm'").iloc[0]
    record, lead, start = row["window"].split(":")
    again = run.predict(simulated_paths()[record], head="svm", lead=lead, start_s=int(start) / 128)
    assert again["p_ARR"][0] == pytest.approx(row["p_ARR"], abs=1e-5)
    assert cli("test", "run").out.strip() in result.out


@pytest.mark.slow
def test_a_refit_gives_what_a_new_fit_would_and_leaves_the_run(cli, run, tmp_path):
    before = snapshot(run)
    heads = "[svm, {name: logistic, tap: fc8, search: {C: [1e-3, 1]}}]"
    result = cli("refit", run, "--heads", heads, "--heads.svm.C", "10", "--out=new")
    assert result.status == 0, result.err
    assert "Epoch" not in result.err
    assert "logistic: 2 folds of training subjects chose C" in result.out
    assert snapshot(run) == before
    assert cli("fit", "-c", "new/config.yaml", "--out=fitted").status == 0
    new, fitted = (pd.read_csv(tmp_path / name / "predictions.csv") for name in ("new", "fitted"))
    pd.testing.assert_frame_equal(new, fitted, atol=1e-5)
    assert ecgflow.load("new").heads == ["svm", "logistic", "softmax"]


@pytest.mark.slow
def test_a_refit_on_stored_features_needs_no_data(cli, run, tmp_path, monkeypatch):
    shutil.copytree(run, "run")
    monkeypatch.delattr(SimulatedCohort, "recordings")
    assert cli("refit", "run", "--heads", "knn").status == 0
    assert list(ecgflow.load("run-refit").metrics["heads"]) == ["softmax", "knn"]


@pytest.mark.parametrize(
    ("heads", "message"),
    [
        ("[]", "no head to fit"),
        ("[{name: svm, tap: fc9}]", "Unknown tap 'fc9'"),
        ("[{name: svm, search: {C: 1}}]", "Write search as"),
        ("[{name: svm, search: {D: [1]}}]", "Unknown option 'D'"),
        ("[{name: knn, neighbors: 0}]", "Cannot fit the head 'knn'"),
        ("[{name: knn, neighbors: 5000}]", "Cannot fit the head 'knn'"),
    ],
)
def test_a_failed_refit_leaves_nothing(cli, run, tmp_path, heads, message):
    result = cli("refit", run, "--heads", heads, "--out=new")
    assert result.status == 2
    assert message in result.err
    assert not list(tmp_path.iterdir())
