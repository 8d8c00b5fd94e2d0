import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics
from sklearn.metrics import f1_score

from ecgflow.metrics.bootstrap import confusions_by_subject, paired_difference, scores_of
from ecgflow.metrics.scores import score, score_with_intervals
from ecgflow.tasks.multiclass import MultiClass


@pytest.mark.parametrize("classes", ["AB", "ABCD"])
def test_scores_equal_scikit_learn(classes):
    rng = np.random.default_rng(0)
    truth = rng.choice(len(classes), 300, p=rng.dirichlet([3] * len(classes)))
    chances = rng.dirichlet([1] * len(classes), 300) + 0.3 * np.eye(len(classes))[truth]
    chances = np.round(chances / 1.3, 2)  # With ties.
    predicted, scores = chances.argmax(1), score(chances, truth, classes)

    assert scores["confusion"] == metrics.confusion_matrix(truth, predicted).tolist()
    for name, reference in {
        "accuracy": metrics.accuracy_score(truth, predicted),
        "balanced_accuracy": metrics.balanced_accuracy_score(truth, predicted),
        "macro_f1": metrics.f1_score(truth, predicted, average="macro"),
        "mcc": metrics.matthews_corrcoef(truth, predicted),
        "micro_roc_auc": metrics.roc_auc_score(
            np.eye(len(classes))[truth], chances, average="micro"
        ),
    }.items():
        assert scores[name] == pytest.approx(reference, abs=1e-6), name

    expected = []
    for number, name in enumerate(classes):
        actual, said, chance = truth == number, predicted == number, chances[:, number]
        expected.append(
            {
                "sensitivity": metrics.recall_score(actual, said),
                "specificity": metrics.recall_score(~actual, ~said),
                "precision": metrics.precision_score(actual, said),
                "f1": metrics.f1_score(actual, said),
                "mcc": metrics.matthews_corrcoef(actual, said),
                "roc_auc": metrics.roc_auc_score(actual, chance),
                "pr_auc": metrics.average_precision_score(actual, chance),
            }
        )
        with_support = expected[-1] | {"support": actual.sum()}
        with_support["fpr"] = 1 - with_support["specificity"]
        assert scores["per_class"][name] == pytest.approx(with_support, abs=1e-6)
    for metric in expected[0]:
        mean = np.mean([of_class[metric] for of_class in expected])
        assert scores[f"macro_{metric}"] == pytest.approx(mean, abs=1e-6)


def test_always_guessing_one_class_scores_at_chance():
    scores = score(np.tile([0.8, 0.1, 0.1], (6, 1)), np.array([0, 0, 0, 0, 1, 2]), "ABC")
    assert scores["balanced_accuracy"] == pytest.approx(1 / 3)
    assert (scores["mcc"], scores["macro_mcc"], scores["macro_roc_auc"]) == (0, 0, 0.5)


def test_subjects_and_records_are_judged_by_their_mean_probabilities():
    table = pd.DataFrame({"p_A": [0.4, 0.4, 0.99, 0.3], "p_B": [0.6, 0.6, 0.01, 0.7]})
    table = table.assign(label=[*"AAAB"], subject=[*"pppq"], record=[*"xxyz"])
    scores = MultiClass(["A", "B"]).score_table(table)
    assert scores["confusion"] == [[1, 2], [0, 1]]
    assert scores["per_subject"]["confusion"] == [[1, 0], [0, 1]]
    assert scores["per_record"]["confusion"] == [[1, 1], [0, 1]]


def test_an_absent_class_has_no_scores_and_is_left_out_of_the_means():
    scores = score(np.eye(3)[[0, 1, 0]], np.array([0, 1, 1]), "ABC")
    assert set(scores["per_class"]["C"].values()) == {0, None}
    assert scores["balanced_accuracy"] == pytest.approx(0.75)
    assert json.loads(json.dumps(scores, allow_nan=False)) == scores


def people_of_differing_difficulty(seed, count=30, windows=20):
    rng = np.random.default_rng(seed)
    people = np.repeat(np.arange(count), windows)
    targets = people % 3
    right = rng.random(len(people)) < rng.beta(1.4, 0.6, count)[people]
    return targets, np.where(right, targets, (targets + 1) % 3), people


def test_intervals_match_scipys_bootstrap_of_subjects():
    targets, predicted, people = people_of_differing_difficulty(0)
    scores = score_with_intervals(np.eye(3)[predicted], targets, people, ["A", "B", "C"])
    by_person = (targets == predicted).reshape(30, 20).mean(1)
    expected = stats.bootstrap([by_person], np.mean, method="percentile", random_state=0)
    np.testing.assert_allclose(
        scores["intervals"]["accuracy"], expected.confidence_interval, atol=0.01
    )
    for metric, (low, high) in scores["intervals"].items():
        assert low < scores[metric] < high
        assert high - low > 0.15  # Resampling the 600 windows would give half of that.

    def f1(drawn):
        rows = (20 * drawn[:, None] + np.arange(20)).ravel()
        said, actual = predicted[rows] == 0, targets[rows] == 0
        return 2 * (said & actual).sum() / (said.sum() + actual.sum())

    expected = stats.bootstrap([np.arange(30)], f1, method="percentile", random_state=0)
    found = scores["per_class"]["A"]["f1_interval"]
    np.testing.assert_allclose(found, expected.confidence_interval, atol=0.02)


def test_a_paired_difference_matches_scipy_and_scikit_learn():
    targets, first, people = people_of_differing_difficulty(0)
    second = np.where(np.random.default_rng(1).random(600) < 0.1, 0, first)
    confusions = [confusions_by_subject(targets, each, people, 3) for each in (first, second)]
    gaps = ((first == targets) * 1.0 - (second == targets)).reshape(30, 20).mean(1)
    expected = stats.bootstrap([gaps], np.mean, method="percentile", random_state=0)
    found = paired_difference(*confusions, "accuracy", scores_of)
    np.testing.assert_allclose(found["interval"], expected.confidence_interval, atol=0.004)
    assert (found["p"] < 0.05) == (found["interval"][0] > 0)
    f1 = paired_difference(*confusions, "macro_f1", scores_of)["b"]
    assert f1 == pytest.approx(f1_score(targets, second, average="macro"))
