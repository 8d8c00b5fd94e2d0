"""Stored trees depend on no library's private layout, and a broken head costs only itself."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skops.io
import xgboost
from helpers import read_json

import ecgflow
from ecgflow.heads.head import Head
from ecgflow.tasks.multiclass import MultiClass
from ecgflow.tasks.multilabel import MultiLabel
from ecgflow.tasks.regression import Regression

STORED = Path(__file__).parents[1] / "stored" / "format-1"
RNG = np.random.default_rng(0)
# Coarse, so that new windows lie on both sides of thresholds, and on them.
KNOWN, NEW = (RNG.normal(size=(150, 6)).round(digits).astype("f4") for digits in (1, 2))
CASES = {
    "three": (MultiClass("ABC"), KNOWN[:, :3].argmax(1)),
    "two": (MultiClass("AB"), (KNOWN[:, 0] > 0).astype(int)),
    "labels": (MultiLabel("AB"), (KNOWN[:, :2] > 0).astype(int)),
    "number": (Regression(["age"]), KNOWN[:, :1].astype(float)),
    "numbers": (Regression(["a", "b"]), KNOWN[:, :2].astype(float)),
}


def fitted(name, case):
    task, targets = CASES[case]
    head = Head.from_entry({"name": name, "trees": 5}, "features", task.kind)
    return head, task, head.fit(task, KNOWN, targets, seed=0)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ["random-forest", "xgboost"])
def test_trees_are_stored_as_arrays_and_predict_as_their_library_does(name, case, tmp_path):
    head, task, estimator = fitted(name, case)
    head.save(estimator, tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == [f"{name}.npz"]
    found, expected = (task.outputs_of(each, NEW) for each in (head.load(tmp_path), estimator))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_xgboost_itself_reads_a_stored_head(tmp_path):
    head, _, estimator = fitted("xgboost", "three")
    head.save(estimator, tmp_path)
    booster = xgboost.Booster(model_file=bytearray(np.load("xgboost.npz")["0/XGBClassifier"]))
    assert "learner" in json.loads(booster.save_raw("json"))
    np.testing.assert_array_equal(booster.inplace_predict(NEW), estimator.predict_proba(NEW))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ["random-forest", "xgboost"])
def test_the_trees_of_format_1_open(name, case, tmp_path, monkeypatch):
    head, task, estimator = fitted(name, case)
    skops.io.dump(getattr(estimator, "estimators", estimator), tmp_path / f"{name}.skops")
    if name == "random-forest":  # As under a scikit-learn whose trees have other nodes.
        monkeypatch.setattr(skops.io, "load", lambda *_, **__: pytest.fail("a Tree was built"))
    found, expected = (task.outputs_of(each, NEW) for each in (head.load(tmp_path), estimator))
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"0/left": lambda left: np.where(left > 0, 0, left)}, "no trees"),
        ({"0/value": lambda value: value[1:]}, "do not fit"),
        ({"0/feature": lambda feature: feature.astype(object)}, "more than arrays"),
    ],
)
def test_a_damaged_forest_is_refused(change, message, tmp_path):
    head, _, estimator = fitted("random-forest", "two")
    head.save(estimator, tmp_path)
    arrays = dict(np.load(file := head.file_in(tmp_path)))
    np.savez(file, **arrays | {key: spoil(arrays[key]) for key, spoil in change.items()})
    with pytest.raises(ecgflow.EcgflowError, match=message):
        head.load(tmp_path)


def test_a_head_that_lacks_an_argument_of_this_scikit_learn_gets_its_default(tmp_path):
    head, (task, targets) = Head.from_entry("knn", "features"), CASES["three"]
    expected = (estimator := head.fit(task, KNOWN, targets, seed=0)).predict_proba(NEW)
    del estimator[-1].weights
    head.save(estimator, tmp_path)
    np.testing.assert_array_equal(head.load(tmp_path).predict_proba(NEW), expected)


def emptied(run):
    (run / "heads/svm.skops").write_bytes(b"")


def from_a_missing_package(run):
    description = read_json(run / "run.json")
    description["heads"][0]["name"] = "uninstalled"
    (run / "run.json").write_text(json.dumps(description))


def with_other_attributes(run):
    """It opens, and fails at its first window."""
    content = io.BytesIO((file := run / "heads/svm.skops").read_bytes())
    with zipfile.ZipFile(content) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'"_dual_coef_"', b'"_renamed"'))


@pytest.mark.parametrize("spoil", [emptied, from_a_missing_package, with_other_attributes])
def test_a_head_that_cannot_be_opened_costs_only_itself(spoil, cli, undrawn):
    run, recording = shutil.copytree(STORED / "run", Path("run")), STORED / "arr01.hea"
    labels = list(read_json(run / "metrics.json")["heads"])
    spoil(run)
    refused = cli("predict", run, recording)
    assert (refused.status, refused.out) == (2, "")
    assert "ecgflow refit run" in refused.err
    assert "--head knn" in refused.err
    expected = pd.read_csv(STORED / "run.csv").query("head == 'knn'")["predicted"]
    assert list(ecgflow.load(run).predict(recording, head="knn")["predicted"]) == list(expected)
    tested = cli("test", run, "--out=tested")
    assert (tested.status, "'svm' is left out" in tested.err) == (0, True), tested.err
    assert list(read_json(Path("tested/metrics.json"))["heads"]) == [
        x for x in labels if x != "svm"
    ]
    if spoil is emptied:
        assert cli("explain", run, recording, "--windows=1").status == 0
        assert cli("refit", run, "--out=anew").status == 0
        assert cli("predict", "anew", recording).status == 0
