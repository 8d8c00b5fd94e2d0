"""ECGClassifier among scikit-learn's own tools."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import cohort_arrays, small_network
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedGroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from ecgflow import ECGClassifier, ECGDataModule, EcgflowError, EcgflowWarning

X, Y, PEOPLE = cohort_arrays()
NEW_X, NEW_Y, _ = cohort_arrays(people=2, seed=1)
BRIEF = {
    "trainer.max_epochs": 3,
    "model.lr": 0.02,
    "data.batch_size": 8,
    "model.backbone_options.width": 4,
}


def brief(**overrides):
    return ECGClassifier("resnet1d.yaml", fs=128, overrides=BRIEF | overrides)


@pytest.fixture(scope="module")
def fitted():
    return brief().fit(X, Y, groups=PEOPLE)


def test_it_classifies_new_people(fitted):
    chances = fitted.predict_proba(NEW_X)
    assert is_classifier(fitted)
    assert (fitted.classes_.tolist(), chances.shape) == (["fast", "mid", "slow"], (36, 3))
    np.testing.assert_allclose(chances.sum(1), 1, atol=1e-6)
    assert fitted.predict(NEW_X).tolist() == fitted.classes_[chances.argmax(1)].tolist()
    assert fitted.score(NEW_X, NEW_Y) > 0.9


def test_its_head_takes_what_transform_gives(fitted):
    head = fitted._model.head(None).estimator
    np.testing.assert_allclose(
        head.predict_proba(fitted.transform(NEW_X)), fitted.predict_proba(NEW_X), atol=1e-6
    )


def test_a_clone_is_unfitted_and_learns_the_same_without_leaving_files(fitted, tmp_path):
    twin = clone(fitted)
    assert twin.get_params() == fitted.get_params()
    with pytest.raises(NotFittedError):
        twin.predict(NEW_X)
    found = twin.fit(X, Y, PEOPLE).predict_proba(NEW_X)
    np.testing.assert_array_equal(found, fitted.predict_proba(NEW_X))
    assert not list(tmp_path.iterdir())


def test_it_survives_pickling(fitted):
    found = pickle.loads(pickle.dumps(fitted)).predict_proba(NEW_X)
    np.testing.assert_array_equal(found, fitted.predict_proba(NEW_X))


def test_validation_holds_out_whole_groups_and_nothing_is_kept_for_a_test(monkeypatch):
    sides, loader = [], ECGDataModule.train_dataloader

    def spy(data):
        sides.extend(set(PEOPLE[data.windows_in(split).index]) for split in ("train", "val"))
        return loader(data)

    monkeypatch.setattr(ECGDataModule, "train_dataloader", spy)
    brief().fit(X, Y, groups=PEOPLE)
    train, val = sides
    assert (bool(val), train & val, train | val) == (True, set(), set(PEOPLE))


def test_fitting_leaves_the_callers_random_numbers_alone():
    np.random.seed(5)
    expected = np.random.rand()
    np.random.seed(5)
    brief().fit(X, Y, groups=PEOPLE)
    assert np.random.rand() == expected


def test_without_groups_it_warns_and_keeps_the_labels_type():
    numbers = np.unique(Y, return_inverse=True)[1] * 5  # As text, 10 would come before 5.
    with pytest.warns(EcgflowWarning, match="`groups`"):
        classifier = brief().fit(pd.DataFrame(X), numbers)
    assert classifier.classes_.tolist() == [0, 5, 10]
    assert (classifier.predict(X) == numbers).mean() > 0.9


def test_it_stands_last_or_first_in_a_pipeline():
    last = make_pipeline(FunctionTransformer(np.negative), brief())
    first = make_pipeline(brief(), LogisticRegression(C=1000))
    for pipeline in (last, first):
        assert pipeline.fit(X, Y, ecgclassifier__groups=PEOPLE).score(NEW_X, NEW_Y) > 0.9


@pytest.mark.filterwarnings("error::ecgflow.EcgflowWarning")
def test_cross_val_score_takes_windows_of_several_leads():
    x, y, people = cohort_arrays(leads=2)
    folds = StratifiedGroupKFold(2)
    scores = cross_val_score(brief(), x, y, groups=people, cv=folds, params={"groups": people})
    assert scores.min() > 0.9


@pytest.mark.filterwarnings("error::ecgflow.EcgflowWarning")
def test_a_grid_search_varies_config_keys_and_routes_the_groups():
    grid = {"model__lr": [1e-9, 0.03]}
    network = brief(**{"heads": [], "trainer.max_epochs": 5})
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(network, grid, cv=GroupKFold(2), scoring="neg_log_loss")
        search.fit(X, Y, groups=PEOPLE)
    assert search.best_estimator_.overrides["model.lr"] == 0.03
    assert network.overrides["model.lr"] == 0.02
    assert search.best_estimator_.score(NEW_X, NEW_Y) > 0.9


@pytest.mark.filterwarnings("error::ecgflow.EcgflowWarning")
def test_an_own_network_is_copied_and_multi_label_targets_come_back_as_columns():
    network, y = small_network(classes=2), np.c_[Y == "fast", Y != "slow"].astype(int)
    before = network[0].weight.clone()
    config = {"model": {"backbone": network, "lr": 0.03}, "heads": ["logistic"]}
    classifier = ECGClassifier(config, fs=128, overrides={"trainer.max_epochs": 3})
    assert (clone(classifier).fit(X, y, PEOPLE).predict(X) == y).mean() > 0.9
    classifier.fit(X, y, PEOPLE)
    assert network[0].weight.equal(before)


def test_set_params_reaches_the_heads_and_set_output_the_features():
    classifier = brief().set_params(heads=["knn"], heads__knn__neighbors=1)
    features = classifier.set_output(transform="pandas").fit(X, Y, PEOPLE).transform(NEW_X)
    assert features.columns[0] == "ecgclassifier0"
    assert set(classifier.predict_proba(NEW_X).ravel()) == {0, 1}


def test_mistakes_are_named(fitted):
    with pytest.raises(EcgflowError, match=r"1 lead\(s\) and 128 samples, but .* \(1, 64\)"):
        fitted.predict(X[:, :64])
    with pytest.raises(EcgflowError, match="NaN"):
        fitted.predict(X * np.nan)
    with pytest.raises(EcgflowError, match="two or more classes"):
        brief().fit(X, ["a"] * len(X), PEOPLE)
    with pytest.raises(EcgflowError, match="Give fs"):
        ECGClassifier({"model": {"backbone": "resnet1d"}}).fit(X, Y, PEOPLE)
    with pytest.raises(EcgflowError, match=r"model\.lr"):
        brief().set_params(model__rl=1).fit(X, Y, PEOPLE)
