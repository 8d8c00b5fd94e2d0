"""crossval, sweep and compare."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fitted_tensors, linear, read_json, snapshot
from scipy import stats
from sklearn.metrics import balanced_accuracy_score

import ecgflow

# Tables 3 and 4 of Ozaltin and Yeniay (2023).
PUBLISHED = {
    "oznet": [92.67, 92, 94, 98, 94, 94.67, 95.33, 94, 94.67],
    "alexnet": [89.33, 91.33, 94, 94.67, 94, 93.33, 93.33, 92, 93.33],
    "squeezenet": [90, 94, 89.33, 87.33, 94.67, 90.67, 88.67, 92, 90],
}


def test_folds_test_every_subject_once_with_a_fresh_model(cli, quick, tmp_path):
    result = cli("crossval", "-c", quick, "--folds=4", "--heads=[knn]", "--out=cv")
    assert result.status == 0, result.err
    pooled = pd.read_csv(tmp_path / "cv" / "predictions.csv").query("head == 'knn'")
    assert pooled.groupby("subject")["fold"].nunique().tolist() == [1] * 12
    assert pooled["window"].is_unique
    for fold, rows in pooled.groupby("fold"):
        split = pd.read_csv(tmp_path / "cv" / fold / "split.csv")
        assert set(rows["subject"]).isdisjoint(split.query("split != 'test'")["subject"])
        assert set(split["window"]) == set(pooled["window"])

    scores = read_json(tmp_path / "cv" / "metrics.json")["heads"]["knn"]
    by_fold = (pooled["label"] == pooled["predicted"]).groupby(pooled["fold"]).mean()
    spread = scores["over_folds"]["accuracy"]
    assert (spread["mean"], spread["std"]) == pytest.approx((by_fold.mean(), by_fold.std()))
    expected = balanced_accuracy_score(pooled["label"], pooled["predicted"])
    assert scores["balanced_accuracy"] == pytest.approx(expected)
    assert f"{by_fold.mean():.3f} ({by_fold.std():.3f})" in result.out

    # The last fold on its own gives the same weights, so nothing was carried over into it.
    assert cli("fit", "-c", tmp_path / "cv/fold-4/config.yaml", "--out=alone").status == 0
    alone, in_study = fitted_tensors(tmp_path / "alone"), fitted_tensors(tmp_path / "cv/fold-4")
    torch.testing.assert_close(alone, in_study, rtol=0, atol=0)

    compared = json.loads(cli("compare", "cv", "cv", "--head-b=softmax", "--json").out)
    assert (compared["wilcoxon"]["pairs"], compared["bootstrap"]["subjects"]) == (4, 12)
    assert compared["wilcoxon"]["a"] == pytest.approx(by_fold.mean())


@pytest.mark.slow
def test_repeated_hold_outs_resplit_the_same_windows_and_resume(cli, quick, tmp_path):
    command = ["crossval", "-c", quick, "--repeats=2", "--data.signals_per_class=6", "--out=cv"]
    command += ["--data.split=window"]
    first = cli(*command)
    splits = [pd.read_csv(tmp_path / f"cv/repeat-{number}/split.csv") for number in (1, 2)]
    assert splits[0]["window"].equals(splits[1]["window"])
    assert not splits[0]["split"].equals(splits[1]["split"])
    assert "no score for new patients" in first.out

    kept = snapshot(tmp_path / "cv/repeat-1")
    (tmp_path / "cv/repeat-2/metrics.json").unlink()
    again = cli(*command)
    assert (again.out, again.err.count("Resuming"), "Epoch" in again.err) == (first.out, 1, False)
    changed = cli(*command, "--model.lr=0.5")
    assert (changed.status, "other settings: model.lr" in changed.err) == (2, True)
    assert snapshot(tmp_path / "cv/repeat-1") == kept


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--folds=1"], "two or more folds"),
        (["--folds=0"], "two or more folds"),
        (["--repeats=1"], "two or more repeats"),
        (["--folds=13"], "13 folds need as many subjects"),
        (["--out=."], "holds something else"),
    ],
)
def test_a_cross_validation_that_cannot_work_trains_nothing(cli, quick, tmp_path, flags, message):
    result = cli("crossval", "-c", quick, *flags)
    assert result.status == 2
    assert message in result.err
    assert [path.name for path in tmp_path.iterdir()] == ["quick.yaml"]


@pytest.mark.slow
def test_a_sweep_survives_a_failed_cell_and_skips_finished_ones(cli, quick, tmp_path):
    broken = [True]

    @ecgflow.register("backbone", "moody")
    def moody(input_shape, num_classes):
        if broken:
            raise MemoryError("too large")
        return linear(input_shape, num_classes)

    (tmp_path / "grid.yaml").write_text(
        "base: quick.yaml\ngrid:\n  model.backbone: [moody, cnn1d]\n"
        "  size:\n    small: {data.batch_size: 8}\n    large: {data.batch_size: 64}\n"
    )
    first = cli("sweep", "--config", "grid.yaml")
    folder = tmp_path / "runs" / "grid-sweep"
    table = pd.read_csv(folder / "sweep.csv")
    assert (first.status, table["status"].tolist()) == (1, ["failed"] * 2 + ["finished"] * 2)
    assert "MemoryError: too large" in first.out
    cell = folder / table["folder"][3]
    assert read_json(cell / "run.json")["batch_size"] == 64
    metrics = read_json(cell / "metrics.json")
    assert table["accuracy"][3] == pytest.approx(metrics["heads"]["softmax"]["accuracy"])
    assert table["val"][3] == pytest.approx(metrics["heads"]["softmax"]["validation"]["score"])

    broken.clear()
    second = cli("sweep", "--config", "grid.yaml")
    assert (second.status, second.err.count("Epoch 0")) == (0, 2)
    finished = snapshot(folder)
    for flags in (["--model.lr=0.5"], ["--grid", "model.lr=0.1,0.2"]):
        assert cli("sweep", "--config", "grid.yaml", *flags).status == 2
    assert snapshot(folder) == finished
    sides = [f"{folder}@model.backbone={name}" for name in ("moody", "cnn1d")]
    assert "Wilcoxon over 2 cells" in cli("compare", *sides).out


@pytest.mark.slow
def test_a_sweep_of_folds_validates_each_head_and_keeps_earlier_cells(cli, quick, tmp_path):
    sweep = ["sweep", "-c", quick, "--model.backbone=null", "--heads=[logistic]", "--folds=2"]
    sweep += ["--grid", "data.pipeline=[zscore],[minmax, savgol]", "--out=out", "--grid"]
    for value in ("1e-4", "1"):
        assert cli(*sweep, f"heads.logistic.C={value}").status == 0
    table = pd.read_csv(tmp_path / "out" / "sweep.csv")
    assert table["heads.logistic.C"].tolist() == [1, 1, 1e-4, 1e-4]
    scores = []
    for fold in tmp_path.glob(f"out/{table['folder'][0]}/fold-*"):
        val, head = np.load(fold / "features/val.npz"), ecgflow.load(fold)._model.heads["logistic"]
        scores.append(
            balanced_accuracy_score(val["target"], head.estimator.predict(val["tap_input"]))
        )
    assert (len(scores), table["val"][0]) == (2, pytest.approx(np.mean(scores)))
    assert (
        "over 2 cells" in cli("compare", "out@heads.logistic.C=1e-4", "out@heads.logistic.C=1").out
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "needs a `grid`"),
        (["--grid", "model.lrr=1,2"], "Did you mean 'model.lr'"),
        (["--grid", "model.lr=1,1"], "twice"),
        (["--grid", "model.lr"], "Write --grid model.lr=A,B"),
        (["--grid", "model.lr={a: 1}"], "must be a list of values"),
        (["--grid", "model.lr=1,2", "--model.lr=3"], "The grid varies model.lr"),
        (["--grid", "model.lr=1,2", "--grid", "a={b: {model.lr: 3}}"], "both set model.lr"),
    ],
)
def test_a_wrong_grid_is_refused(cli, quick, flags, message):
    result = cli("sweep", "-c", quick, *flags)
    assert result.status == 2
    assert message in result.err


@pytest.mark.parametrize(
    ("rival", "z", "p"), [("alexnet", -2.375, 0.018), ("squeezenet", -2.255, 0.024)]
)
def test_wilcoxon_gives_the_published_answers(cli, tmp_path, rival, z, p):
    cells = []
    for network, accuracies in PUBLISHED.items():
        for number, percent in enumerate(accuracies):
            (folder := tmp_path / f"{network}{number}").mkdir()
            heads = {"softmax": {"accuracy": percent / 100}}
            metrics = {"format": 1, "classes": ["A", "B"], "heads": heads, "simulated": False}
            metrics |= {"subjects_known": True, "shared_subjects": 57}
            (folder / "metrics.json").write_text(json.dumps(metrics))
            values = {"network": network, "setting": str(number)}
            cells.append({"folder": folder.name, "values": values, "status": "finished"})
    index = {"format": 1, "axes": ["network", "setting"], "cells": cells}
    (tmp_path / "sweep.json").write_text(json.dumps(index))
    sides = [f"{tmp_path}@network={name}" for name in ("oznet", rival)]
    printed = cli("compare", *sides).out
    assert f"Z = {z}, p = {p}" in printed
    assert "no scores for new patients" in printed

    differences = np.round(np.subtract(PUBLISHED["oznet"], PUBLISHED[rival]), 2)
    exact = stats.wilcoxon(differences, method=stats.PermutationMethod()).pvalue
    assert json.loads(cli("compare", *sides, "--json").out)["wilcoxon"]["exact_p"] == exact


def test_two_runs_are_compared_on_the_same_subjects_only(cli, quick, run, tmp_path):
    scores = read_json(run / "metrics.json")["heads"]
    test = json.loads(cli("compare", run, run, "--head-b=softmax", "--json").out)["bootstrap"]
    assert (test["a"], test["b"]) == (scores["svm"]["accuracy"], scores["softmax"]["accuracy"])
    assert "+0.000, 95% interval +0.000 to +0.000, p = 1.000" in cli("compare", run, run).out

    assert cli("fit", "-c", quick, "--data.seed=1", "--out=other").status == 0
    assert "not tested on the same subjects" in cli("compare", run, "other").err
    edited = tmp_path / "other" / "predictions.csv"
    edited.write_text(edited.read_text().replace(",ARR,", ",arr,"))
    assert "is not as the run wrote it" in cli("compare", "other", "other").err
    assert "is not a finished run" in cli("compare", run, "absent").err
