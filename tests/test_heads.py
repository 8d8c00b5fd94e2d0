import numpy as np
import pytest
from sklearn.metrics import recall_score
from sklearn.neighbors import KNeighborsClassifier

import ecgflow
from ecgflow.heads.head import Head


def overlapping_classes(counts, seed):
    targets = np.repeat([0, 1], counts)
    return np.random.default_rng(seed).normal(size=(len(targets), 2)) + targets[:, None], targets


def test_a_balanced_svm_finds_the_rare_class_after_calibration_too():
    features, targets = overlapping_classes([300, 300], seed=1)
    recalls = {}
    for balanced in (None, False):
        head = Head.from_entry({"name": "svm", "balanced": balanced}, "features")
        estimator = head.fit(*overlapping_classes([900, 100], seed=0), seed=0)
        recalls[head.balanced] = recall_score(targets, estimator.predict_proba(features).argmax(1))
    assert recalls[False] < 0.3
    assert recalls[True] > 0.65


def test_a_head_that_takes_no_weights_cannot_be_balanced():
    ecgflow.register("head", "knn")(KNeighborsClassifier)
    assert not Head.from_entry("knn", "features").balanced
    head = Head.from_entry({"name": "knn", "balanced": True}, "features")
    with pytest.raises(ecgflow.EcgflowError, match="knn takes no weights"):
        head.fit(*overlapping_classes([9, 9], seed=0), seed=0)


def test_a_heads_own_types_load_only_if_its_factory_lists_them(tmp_path):
    def knn():
        return KNeighborsClassifier(algorithm="kd_tree")

    head = Head.from_entry(ecgflow.register("head", "knn")(knn).__name__, "features")
    features, targets = overlapping_classes([9, 9], seed=0)
    fitted = head.fit(features, targets, seed=0)
    head.save(fitted, tmp_path)
    with pytest.raises(ecgflow.EcgflowError, match=r"not trusted: .*KDTree"):
        head.load(tmp_path)
    knn.trusted_types = [
        "sklearn.metrics._dist_metrics.EuclideanDistance64",
        "sklearn.neighbors._kd_tree.KDTree",
    ]
    loaded = head.load(tmp_path).estimator
    np.testing.assert_array_equal(loaded.predict_proba(features), fitted.predict_proba(features))
