import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from cohorts import ways
from helpers import plain_trainer, read_json, small_network
from scipy import stats
from sklearn import metrics
from sklearn.base import clone, is_regressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, cross_val_score

import ecgflow
from ecgflow.metrics import regression

HEADS = ["ridge", "svm", "knn", "sgd", "random-forest", "xgboost"]
REFERENCES = {
    "mae": metrics.mean_absolute_error,
    "rmse": metrics.root_mean_squared_error,
    "r2": metrics.r2_score,
}
TINY = {"model": {"backbone": small_network(classes=1), "lr": 0.02}, "trainer": {"max_epochs": 6}}


def heights(people=20, windows=6, seed=0):
    """A target far from 0 and in large units, which the height of a sine gives away."""
    rng, person = np.random.default_rng(seed), np.arange(people * windows) // windows
    height = rng.uniform(0.5, 2, people)[person]
    x = height[:, None] * np.sin(np.arange(128) / 3 + rng.uniform(0, 7, (len(person), 1)))
    return x.astype(np.float32), 5000 + 400 * height, person


def test_scores_are_scikit_learns_and_intervals_scipys():
    rng = np.random.default_rng(0)
    subjects, truth = np.arange(300) // 3, rng.normal([1e6, -3], [10, 1], (300, 2))
    predicted = truth + rng.normal(0, [5, 1], (100, 2)).repeat(3, 0)
    scores = regression.score(truth, predicted, subjects, ["a", "b"])
    for name, reference in REFERENCES.items():
        assert scores[name] == pytest.approx(reference(truth, predicted))
        assert scores["per_target"]["b"][name] == pytest.approx(
            reference(truth[:, 1], predicted[:, 1])
        )
    errors = (predicted - truth)[:, 0]
    of_people = np.abs(errors).reshape(100, 3).mean(1)
    expected = stats.bootstrap([of_people], np.mean, method="percentile", rng=0).confidence_interval
    assert scores["per_target"]["a"]["intervals"]["mae"] == pytest.approx(expected, abs=0.08)
    limits = stats.norm.interval(0.95, errors.mean(), errors.std(ddof=1))
    assert scores["per_target"]["a"]["limits"] == pytest.approx(limits, abs=1e-3)


def test_a_truth_that_does_not_vary_has_no_r2():
    scores = regression.score(np.full((4, 1), 0.1), np.ones((4, 1)), list("aabb"), ["y"])
    assert (scores["r2"], scores["intervals"]["r2"], scores["mae"]) == (None, None, 0.9)


@pytest.fixture(scope="module")
def two_targets(cli, labelled, tmp_path_factory):
    run = tmp_path_factory.mktemp("two") / "run"
    heads = [*HEADS[1:], "{name: ridge, search: {alpha: [1, 1000]}}"]
    flags = ["--data.dataset_options.targets=[label, rate]", f"--heads=[{', '.join(heads)}]"]
    result = cli("fit", *ways(labelled)["regression"], *flags, "--out", run)
    assert result.status == 0, result.err
    return run, result


def test_a_runs_scores_are_those_of_its_rows_beside_the_training_mean(two_targets, labelled):
    run, result = two_targets
    rows, scores = pd.read_csv(run / "predictions.csv"), read_json(run / "metrics.json")["heads"]
    assert set(scores) == {"network", *HEADS}
    for (head, target), own in rows.groupby(["head", "target"]):
        for name, reference in REFERENCES.items():
            expected = reference(own["label"], own["predicted"])
            assert scores[head]["per_target"][target][name] == pytest.approx(expected)
    listed = pd.read_csv(labelled / "numbers.csv", index_col="subject")
    trained = pd.read_csv(run / "split.csv").query("split == 'train'")["subject"]
    rates = rows.query("head == 'svm' and target == 'rate'")
    assert list(rates["label"]) == list(listed.loc[rates["subject"], "rate"])
    expected = (rates["label"] - listed.loc[trained, "rate"].mean()).abs().mean()
    assert scores["svm"]["constant"]["per_target"]["rate"]["mae"] == pytest.approx(expected)
    assert "(constant)" in result.out


@pytest.mark.parametrize("head", ["network", *HEADS])
def test_predict_gives_the_tests_numbers(two_targets, cli, labelled, head):
    rows = pd.read_csv(two_targets[0] / "predictions.csv").query("head == @head")
    own = rows[rows["subject"] == rows["subject"].iloc[0]]
    result = cli("predict", two_targets[0], labelled / own["record"].iloc[0], "--head", head)
    found = pd.read_csv(io.StringIO(result.out))[["predicted_label", "predicted_rate"]]
    np.testing.assert_allclose(found.to_numpy().ravel(), own["predicted"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("head", ["network", *HEADS])
def test_every_head_exports(two_targets, cli, head):
    result = cli("export", two_targets[0], "--head", head, "--out=model.onnx")
    assert (result.status, "standardised estimate" in result.out) == (0, True), result.err


def test_a_run_is_explained_and_refitted(two_targets, cli, labelled, undrawn):
    run = two_targets[0]
    flags = ["--explainer=integrated-gradients", "--windows=2"]
    for more in (["--out=maps"], [labelled / "records/p0", "--out=own"]):
        result = cli("explain", run, *more, *flags)
        assert "in standard deviations of the target" in result.out, result.err
    windows = pd.read_csv("maps/windows.csv")
    assert sorted(windows["explained"]) == ["label", "label", "rate", "rate"]
    assert "probability" not in windows
    assert cli("refit", run, "--heads=[knn]", "--out=again").status == 0
    before, after = (read_json(Path(each, "metrics.json"))["heads"] for each in (run, "again"))
    for head in ("network", "knn"):
        assert after[head]["mae"] == pytest.approx(before[head]["mae"])


def listing(text, labelled, **options):
    Path("list.csv").write_text(text.replace("@", f"{labelled}/records/p"))
    return ecgflow.ECGDataModule("list.csv", options, task="regression", test_fraction=1.0)


def test_the_target_is_found_with_any_decimal_mark(labelled):
    with pytest.warns(ecgflow.EcgflowWarning, match="taken to be Age"):
        data = listing("file;Age;note;patient\n@0;61,5;a;x\n@1;\N{MINUS SIGN}3;b;y", labelled)
    assert (data.classes, [each.values for each in data.recordings]) == (["Age"], [(61.5,), (-3,)])


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (
            "path,label,subject\n@0,61,a\n@1,>89,b\n@2,,c\n@3,inf,d",
            ["line 3: The label must be a number, not '>89'", "line 4: The label is empty", "5:"],
        ),
        ("path,age,ef,subject\n@0,61,0.5,a", ["has no column label, but age, ef", "targets"]),
    ],
)
def test_text_in_a_target_is_listed_by_row(labelled, text, parts):
    with pytest.raises(ecgflow.EcgflowError) as error:
        listing(text, labelled)
    assert all(part in str(error.value) for part in parts), error.value


def test_beats_can_have_numbers(labelled):
    Path("qt.csv").write_text("time;QT\n2;0,41\n3;0,38")
    data = listing("path,annotations,subject\n@0,qt.csv,a", labelled, decimal=",")
    assert sorted(next(iter(data.test_dataloader())).target.ravel()) == pytest.approx([0.38, 0.41])
    Path("qt.csv").write_text("time,QT\n2,0.41\n3,long")
    with pytest.raises(ecgflow.EcgflowError, match=r"qt.csv, line 3: The label must be a number"):
        listing("path,annotations,subject\n@0,qt.csv,a", labelled)


def test_every_side_of_the_split_spans_the_targets_range():
    x, y, people = heights(people=200, windows=1)
    data = ecgflow.ECGDataModule.from_arrays(x, y, subjects=people, fs=128, task="regression")
    fifths = pd.qcut(y, 5, labels=False)
    assert list(np.bincount(fifths[data.windows_in("test").index])) == [8] * 5


def test_in_a_trainer_outputs_have_the_targets_unit_also_from_a_checkpoint():
    x, y, people = heights()
    data = ecgflow.ECGDataModule.from_arrays(x, y, subjects=people, fs=128, task="regression")
    options = {"width": 4, "blocks": 1, "dropout": 0.0}
    model, heads = ecgflow.ECGModule("resnet1d", options, lr=0.01), ecgflow.SklearnHeads([Ridge()])
    trainer = plain_trainer(max_epochs=15, callbacks=[heads])
    trainer.fit(model, data)
    (logged,) = trainer.test(model, data, verbose=False)
    truth, found = y[data.windows_in("test").index], torch.cat(trainer.predict(model, data))
    for name, reference in REFERENCES.items():
        assert logged[f"test_{name}"] == pytest.approx(reference(truth, found), rel=1e-3)
        assert logged[f"test_network_{name}"] == pytest.approx(logged[f"test_{name}"], rel=1e-3)
    assert heads.scores["Ridge"]["mae"] < heads.scores["Ridge"]["constant"]["mae"] / 3

    trainer.save_checkpoint("model.ckpt")
    again = ecgflow.ECGModule.load_from_checkpoint("model.ckpt")
    new = ecgflow.ECGDataModule.from_arrays(x[data.windows_in("test").index], fs=128)
    torch.testing.assert_close(torch.cat(plain_trainer().predict(again, new)), found)


@pytest.mark.parametrize("head", HEADS)
def test_every_head_learns_a_target_of_any_scale(head):
    x, y, people = heights(people=100, windows=2)
    config = {"data": {"fs": 128}, "model": {"backbone": None}, "heads": [head]}
    features = np.sort(x)[:, ::16]
    model = ecgflow.ECGRegressor(config).fit(features[:160], y[:160], groups=people[:160])
    assert model.score(features[160:], y[160:]) > 0.85


def test_the_regressor_works_in_scikit_learn():
    x, y, people = heights()
    model = ecgflow.ECGRegressor(TINY | {"heads": ["logistic"]}, fs=128)
    assert is_regressor(clone(model))
    folds = {"cv": GroupKFold(2), "groups": people, "params": {"groups": people}}
    assert cross_val_score(model, x, y, **folds).min() > 0.3
    assert model.fit(x, y, groups=people).predict(x[:3]).shape == (3,)
    assert model.transform(x[:3]).shape == (3, 8)
    both = ecgflow.ECGRegressor(fs=128, overrides={"trainer.max_epochs": 1})
    assert both.fit(x, np.c_[y, -y], groups=people).predict(x[:3]).shape == (3, 2)
    with pytest.raises(ecgflow.EcgflowError, match=r"finite numbers, but has .*'old'.* row.s. 0"):
        model.fit(x, ["old", *y[1:]], groups=people)
    with pytest.raises(ecgflow.EcgflowError, match="Every training window has the same y"):
        model.fit(x, np.ones(len(x)), groups=people)
