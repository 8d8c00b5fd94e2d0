"""A run that ecgflow 0.1 left unfinished resumes, and ends as it would have then.

That release wrote both folders from simulated data. It was killed after the second of four epochs
in `run`, and left to finish in `unbroken`.
"""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import read_json
from pandas.testing import assert_frame_equal

STORED = Path(__file__).parents[1] / "stored" / "format-1-unfinished"
UNBROKEN = STORED / "unbroken"
TOLERANCE = 1e-3


@pytest.fixture(scope="module")
def resumed(cli, tmp_path_factory):
    run = shutil.copytree(STORED / "run", tmp_path_factory.mktemp("unfinished") / "run")
    result = cli("fit", "--resume", "--out", run)
    assert result.status == 0, result.err
    return run, result


def assert_same_rows(found, expected, tolerance=TOLERANCE):
    """A later release may add columns."""
    assert_frame_equal(found[expected.columns], expected, check_dtype=False, atol=tolerance, rtol=0)


def log_of(run):
    return pd.read_csv(run / "logs" / "metrics.csv")


def test_training_goes_on_from_the_stored_epoch(resumed):
    # A restart from the same seed would end with the same files, so only the progress tells.
    assert re.findall(r"^Epoch (\d+):", resumed[1].err, re.MULTILINE) == ["2", "3"]


def test_the_log_keeps_the_earlier_epochs_and_gains_the_rest(resumed):
    log, earlier = log_of(resumed[0]), log_of(STORED / "run")
    assert set(earlier["epoch"]) == {0, 1}
    assert_same_rows(log.head(len(earlier)), earlier, 1e-9)
    assert_same_rows(log, log_of(UNBROKEN)[["epoch", "step", "train_loss", "val_loss"]])


def test_it_predicts_as_the_unbroken_run_did(resumed):
    assert_same_rows(*(pd.read_csv(run / "predictions.csv") for run in (resumed[0], UNBROKEN)))


def test_it_is_calibrated_and_scored_as_the_unbroken_run_was(resumed):
    found, expected = (read_json(run / "metrics.json")["heads"] for run in (resumed[0], UNBROKEN))
    assert set(found) == set(expected)
    for head, scores in expected.items():
        assert found[head]["confusion"] == scores["confusion"]
        assert found[head]["temperature"] == pytest.approx(scores["temperature"], rel=0.01)
        assert found[head]["validation"] == pytest.approx(scores["validation"], abs=TOLERANCE)
