import numpy as np
import pandas as pd
import pytest
from helpers import simulated_paths
from scipy.special import expit, softmax
from sklearn.calibration import calibration_curve

import ecgflow
from ecgflow.tasks.multiclass import MultiClass
from ecgflow.tasks.multilabel import MultiLabel

CHANCES = ["p_ARR", "p_CHF", "p_NSR"]


@pytest.mark.parametrize("multilabel", [False, True])
def test_a_known_temperature_is_found_and_mends_the_error(multilabel):
    task = (MultiLabel if multilabel else MultiClass)("abc")
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 1.5, (20_000, 3))
    if multilabel:
        truth, bold = expit(logits), expit(2.5 * logits)
        targets = (rng.random(truth.shape) < truth).astype(int)
    else:
        truth, bold = softmax(logits, 1), softmax(2.5 * logits, 1)
        targets = rng.multinomial(1, truth).argmax(1)
    assert task.fit_temperature(bold, targets) == pytest.approx(2.5, rel=0.03)
    np.testing.assert_allclose(task.tempered(bold, 2.5), truth, atol=1e-6)
    assert task.reliability(truth, targets).error < 0.02 < task.reliability(bold, targets).error


def test_the_error_equals_that_of_scikit_learns_curve():
    rng = np.random.default_rng(0)
    chances, targets = rng.dirichlet([1, 1, 1], 500), rng.integers(3, size=500)
    right, sure = calibration_curve(chances.argmax(1) == targets, chances.max(1), n_bins=10)
    counts = np.histogram(chances.max(1), np.linspace(0, 1, 11))[0]
    expected = np.average(np.abs(right - sure), weights=counts[counts > 0])
    assert MultiClass("abc").reliability(chances, targets).error == pytest.approx(expected)


@pytest.mark.slow
def test_each_head_is_tempered_by_the_validation_split_wherever_it_is_used(cli, quick):
    for out, calibrate in (("raw", False), ("run", True)):
        result = cli(
            "fit", "-c", quick, "--heads=[logistic]", f"--calibrate={calibrate}", "--out", out
        )
        assert result.status == 0, result.err
    assert "logistic: with a temperature of" in result.out
    raw, calibrated = (pd.read_csv(f"{run}/predictions.csv") for run in ("raw", "run"))
    assert raw["predicted"].equals(calibrated["predicted"])

    run, val = ecgflow.load("raw"), pd.read_csv("raw/split.csv").query("split == 'val'")
    for head, scores in ecgflow.load("run").metrics["heads"].items():
        rows = [
            run.predict(simulated_paths()[record], head=head, lead=lead).assign(label=label)
            for record, label in val.groupby("record")["label"].first().items()
            for lead in ("II", "V1")
        ]
        chances, labels = pd.concat(rows)[CHANCES].to_numpy(), pd.concat(rows)["label"]
        temperature = MultiClass(run.classes).fit_temperature(
            chances, labels.map(run.classes.index).to_numpy()
        )
        assert scores["temperature"] == pytest.approx(temperature, rel=0.01)
        own = raw["head"] == head
        expected = softmax(np.log(raw.loc[own, CHANCES]) / scores["temperature"], 1)
        np.testing.assert_allclose(calibrated.loc[own, CHANCES], expected, atol=1e-6)
        # An export is checked against the run's own, tempered, probabilities.
        assert (result := cli("export", "run", "--head", head)).status == 0, result.err
