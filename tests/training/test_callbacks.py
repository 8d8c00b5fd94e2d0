"""FeatureExporter, SklearnHeads and Explainer in a user's own Trainer."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import cohort_arrays, plain_trainer, small_network
from pytorch_lightning.callbacks import ModelCheckpoint
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import balanced_accuracy_score

from ecgflow import (
    ECGDataModule,
    EcgflowError,
    EcgflowWarning,
    ECGModule,
    Explainer,
    FeatureExporter,
    SklearnHeads,
)

X, Y, PEOPLE = cohort_arrays()


def arrays(**keys):
    return ECGDataModule.from_arrays(X, Y, subjects=PEOPLE, fs=128, batch_size=16, **keys)


def features_of(network, x):
    with torch.no_grad():
        return network.eval()[:-1](torch.from_numpy(x[:, None])).numpy()


def trained_with(*callbacks, data=None):
    model, data = ECGModule(small_network(), lr=0.02), data or arrays()
    (trainer := plain_trainer(callbacks=[*callbacks])).fit(model, data)
    return trainer, model, data


def test_exported_features_are_the_last_layers_inputs():
    _, model, data = trained_with(FeatureExporter("features"))
    for split in ("train", "val", "test"):
        rows, stored = data.windows_in(split).index, np.load(f"features/{split}.npz")
        np.testing.assert_allclose(
            stored["tap_features"], features_of(model.backbone, X[rows]), atol=1e-5
        )
        assert np.array(data.classes)[stored["target"]].tolist() == Y[rows].tolist()
        assert [int(window.rpartition(":")[2]) for window in stored["window"]] == rows.tolist()


def test_a_head_is_scikit_learns_own_fit_on_the_training_features():
    given = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=0.5)
    heads = SklearnHeads([given, "knn"])
    trainer, model, data = trained_with(heads)
    (logged,) = trainer.test(model, data, verbose=False)
    assert not hasattr(given, "coef_")

    train, test = (data.windows_in(split).index for split in ("train", "test"))
    given.fit(features_of(model.backbone, X[train]), Y[train])
    expected = given.predict_proba(features := features_of(model.backbone, X[test]))
    label = "LinearDiscriminantAnalysis"
    assert (set(heads.scores), set(heads.estimators)) == ({"softmax", label, "knn"}, {label, "knn"})
    rows = heads.predictions.query("head == @label")
    np.testing.assert_allclose(rows.filter(like="p_"), expected, atol=1e-4)
    score = pytest.approx(balanced_accuracy_score(Y[test], given.predict(features)))
    assert heads.scores[label]["balanced_accuracy"] == score
    assert logged[f"test_{label}_balanced_accuracy"] == score
    assert heads.scores[label]["unseen_subjects"] is True
    assert logged["test_softmax_accuracy"] == pytest.approx(logged["test_accuracy"])


def test_heads_and_features_follow_the_checkpoint_that_is_tested():
    heads, saver = SklearnHeads(["logistic"]), ModelCheckpoint("kept", monitor="step", mode="min")
    callbacks = [heads, FeatureExporter("features"), saver]
    model, data = ECGModule("resnet1d", {"width": 4, "blocks": 1}, lr=0.02), arrays()
    trainer = plain_trainer(max_epochs=3, callbacks=callbacks, enable_checkpointing=True)
    trainer.fit(model, data)
    of_last = np.load("features/train.npz")["tap_pooled"]
    trainer.test(model, data, ckpt_path="best", verbose=False)
    assert not np.allclose(np.load("features/train.npz")["tap_pooled"], of_last)

    fresh, first = SklearnHeads(["logistic"]), ECGModule.load_from_checkpoint(saver.best_model_path)
    plain_trainer(callbacks=[fresh]).test(first, arrays(), verbose=False)
    pd.testing.assert_frame_equal(fresh.predictions, heads.predictions)


def test_heads_are_fitted_once_and_then_score_other_data():
    heads, explainer = SklearnHeads(["logistic"], "heads"), Explainer("maps", figures=False)
    trainer, model, _ = trained_with(heads, explainer)
    fitted = heads.estimators["logistic"]
    x, y, people = cohort_arrays(people=1, windows=1, seed=1)
    other = ECGDataModule.from_arrays(x, y, subjects=people, fs=128, test_fraction=1.0)
    trainer.test(model, other, verbose=False)
    assert heads.estimators["logistic"] is fitted
    assert set(heads.predictions["subject"]) == set(pd.read_csv("maps/windows.csv")["subject"])
    assert set(heads.predictions["subject"]) == set(people)
    assert Path("heads/logistic.skops").is_file()


def test_heads_need_no_network():
    heads = SklearnHeads([{"name": "knn", "neighbors": 1}])
    plain_trainer(callbacks=[heads]).test(ECGModule(None), arrays(pipeline=["stft"]), verbose=False)
    assert list(heads.scores) == ["knn"]
    assert heads.scores["knn"]["balanced_accuracy"] > 0.9


def test_a_test_on_the_heads_own_subjects_is_noticed():
    heads, model = SklearnHeads(["knn"]), ECGModule(None)
    plain_trainer(callbacks=[heads]).test(model, arrays(pipeline=["center"]), verbose=False)
    assert heads.scores["knn"]["unseen_subjects"] is True
    with pytest.warns(EcgflowWarning, match="15 of the 18 test subjects trained"):
        (logged,) = plain_trainer(callbacks=[heads]).test(model, arrays(test_fraction=1))
    assert (logged["test_unseen_subjects"], heads.scores["knn"]["unseen_subjects"]) == (0, False)

    earlier = heads.estimators["knn"]
    plain_trainer(callbacks=[heads]).test(ECGModule(None), arrays(repeat=2), verbose=False)
    assert heads.estimators["knn"] is not earlier
    assert heads.scores["knn"]["unseen_subjects"] is True


def test_without_subjects_the_scores_are_marked():
    with pytest.warns(EcgflowWarning, match="no subjects"):
        data = ECGDataModule.from_arrays(X, Y, fs=128)
    trainer, model, _ = trained_with(heads := SklearnHeads(["knn"]), data=data)
    assert trainer.test(model, data, verbose=False)[0]["test_unseen_subjects"] == 0
    assert heads.scores["knn"]["unseen_subjects"] is False


def test_maps_add_up_to_the_networks_log_odds():
    options = {"baselines": 4, "steps": 64}
    explainer = Explainer(
        "maps", "integrated-gradients", options, windows_per_class=2, background=4, figures=False
    )
    trainer, model, data = trained_with(explainer)
    assert not Path("maps").exists()
    trainer.test(model, data, verbose=False)

    rows, maps = pd.read_csv("maps/windows.csv"), np.load("maps/maps.npz")
    numbers = [int(window.rpartition(":")[2]) for window in rows["window"]]
    assert set(numbers) < set(data.windows_in("test").index)
    assert sorted(rows["explained"]) == sorted(Y[numbers]) == sorted(2 * model.classes)
    with torch.no_grad():
        chances = model.eval()(torch.from_numpy(X[numbers, None])).softmax(1)
    own = chances[range(6), [model.classes.index(name) for name in rows["explained"]]]
    np.testing.assert_allclose(rows["output"], own.logit(), atol=1e-3)
    sums = maps["attribution"].reshape(6, -1).sum(1)
    np.testing.assert_allclose(sums, rows["output"] - rows["baseline_output"], atol=0.05)
    assert all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: SklearnHeads(["svn"]), "Did you mean 'svm'"),
        (lambda: SklearnHeads([{"name": "svm", "tap": "nowhere"}]), "nowhere"),
        (lambda: SklearnHeads([object()]), "estimator with predict_proba"),
        (lambda: FeatureExporter("features", "nowhere"), "nowhere"),
        (lambda: Explainer("maps", "grad-cam", {"layer": "nowhere"}), "nowhere"),
        (lambda: Explainer("maps", windows_per_class=0), "windows_per_class"),
    ],
)
def test_a_mistake_costs_no_training(make, words, monkeypatch):
    monkeypatch.setattr(ECGModule, "training_step", lambda *_: pytest.fail("It trained."))
    with pytest.raises(EcgflowError, match=words):
        trained_with(make())


def test_scores_before_a_test_say_what_to_do():
    with pytest.raises(EcgflowError, match=r"trainer\.test"):
        _ = SklearnHeads().scores
