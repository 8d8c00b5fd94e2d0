"""Windows refuses to replace a file that another program has open. Here that is simulated."""

import os
from pathlib import Path

import pytest
import torch
from helpers import fitted_tensors

from ecgflow.utils import files


@pytest.fixture
def refusals(monkeypatch):
    """How many more times replacing each existing file is refused."""
    left, real = {}, os.replace

    def replace(source, target):
        if left.get(name := Path(target).name) and Path(target).exists():
            left[name] -= 1
            raise PermissionError(13, "Access is denied", str(target))
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(files, "_REPLACING_PAUSES_S", (0, 0, 0))
    return left


def test_training_outlasts_a_virus_scanner_and_an_open_log(refusals, cli, quick):
    refusals.update({"last.ckpt": 2, "metrics.csv": 3})
    result = cli("fit", "-c", quick, "--trainer.max_epochs=3", "--out=run")
    assert (result.status, "metrics.csv is open" in result.err) == (0, True), result.err
    assert set(refusals.values()) == {0}
    assert Path("run/logs/metrics.csv").read_text().count("\n") == 7
    assert not Path("run/logs/metrics.new.csv").exists()


def test_a_log_that_stays_open_is_waited_for_only_at_the_end(refusals, cli, quick):
    refusals["metrics.csv"] = 100
    result = cli("fit", "-c", quick, "--trainer.max_epochs=3", "--out=run")
    assert (result.status, result.err.count("metrics.csv is open")) == (0, 1), result.err
    # The first epoch creates the file, and the other two try once each.
    assert 100 - refusals["metrics.csv"] == 2 + len(files._REPLACING_PAUSES_S)
    assert "All epochs are in metrics.new.csv" in result.err
    assert Path("run/logs/metrics.new.csv").read_text().count("\n") == 7


def test_a_checkpoint_that_stays_open_loses_nothing(refusals, cli, quick):
    command = ["fit", "-c", quick, "--trainer.max_epochs=3"]
    refusals["last.ckpt"] = 3
    stopped = cli(*command, "--out=run")
    assert (stopped.status, "another program has it open" in stopped.err) == (2, True)
    epochs = [torch.load(f"run/checkpoints/{name}.ckpt")["epoch"] for name in ("last", "last.new")]
    assert epochs == [0, 1]
    assert cli(*command, "--out=run", "--resume").status == cli(*command, "--out=whole").status == 0
    torch.testing.assert_close(*(fitted_tensors(Path(run)) for run in ("run", "whole")))
