"""Runs of every format keep opening, and nothing in a run is ever executed.

Each folder in stored/ was written by the ecgflow of its format from simulated data, and is never
changed. It has runs, less their reports, and what each predicted for one recording. For format-1,
dependencies were at their lower bounds, so the heads come from an older scikit-learn.
"""

import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skops.io
import torch
import yaml
from helpers import read_json
from pandas.testing import assert_frame_equal

from ecgflow.utils.run_format import FORMAT

STORED = Path(__file__).parents[1] / "stored"


every_format = pytest.mark.parametrize(
    "stored", range(1, FORMAT + 1), indirect=True, ids="format-{}".format
)


@pytest.fixture
def stored(request, tmp_path):
    source = STORED / f"format-{getattr(request, 'param', FORMAT)}"
    return shutil.copytree(source, tmp_path / "stored") / "run"


def assert_same_rows(found, expected):
    assert_frame_equal(pd.read_csv(found), pd.read_csv(expected), atol=1e-4)


@pytest.mark.parametrize(
    "answers", sorted(STORED.glob("*/*.csv")), ids=lambda file: f"{file.parent.name}/{file.stem}"
)
def test_a_stored_run_predicts_as_it_did_with_every_head(answers, cli):
    run, expected = shutil.copytree(answers.with_suffix(""), Path("run")), pd.read_csv(answers)
    (recording,) = answers.parent.glob("*.hea")
    assert set(expected["head"]) == set(read_json(run / "metrics.json")["heads"])
    for head, rows in expected.groupby("head"):
        result = cli("predict", run, recording, "--head", head)
        assert result.status == 0, result.err
        found, rows = pd.read_csv(io.StringIO(result.out)), rows.drop(columns="head")
        assert_frame_equal(found, rows.reset_index(drop=True), check_dtype=False, atol=1e-4)


@every_format
def test_a_stored_run_takes_every_command(stored, cli, undrawn):
    for command in (
        ["test", stored, "--out=tested"],
        ["report", stored],
        ["explain", stored, stored.parent / "arr01.hea"],
        ["refit", stored, "--heads=[logistic]", "--out=refitted"],
        ["export", stored],
        ["compare", stored, "refitted"],
        ["fit", "--config", stored / "config.yaml", "--print_config"],
    ):
        result = cli(*command)
        assert (result.status, "failed" in result.err) == (0, False), result.err
    assert_same_rows("tested/predictions.csv", stored / "predictions.csv")


def unfinish(run):
    for name in ("metrics.json", "predictions.csv", "heads/knn.skops", "features/test.npz"):
        (run / name).unlink()


@every_format
def test_a_stored_run_that_was_stopped_resumes(stored, cli):
    expected = shutil.copy(stored / "predictions.csv", "expected.csv")
    unfinish(stored)
    result = cli("fit", "--resume", "--out", stored, "--report=false")
    assert (result.status, "Epoch" in result.err) == (0, False), result.err
    assert_same_rows(stored / "predictions.csv", expected)


@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("run.json", "fit --resume --out"),
        ("run.json", "refit"),
        ("run.json", "export"),
        ("metrics.json", "report"),
        ("explain/explanation.json", "report"),
    ],
)
def test_a_newer_format_is_refused(stored, cli, undrawn, file, command):
    (stored / file).write_text(json.dumps(read_json(stored / file) | {"format": FORMAT + 1}))
    result = cli(*command.split(), stored)
    assert result.status == 2
    assert f"has format {FORMAT + 1}, and this ecgflow reads up to {FORMAT}" in result.err


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("executed"),)


def pickled_array(file, key):
    np.savez(file, **dict(np.load(file)) | {key: np.array([Payload()], object)})


def pickled_checkpoint(file):
    torch.save(torch.load(file) | {"callbacks": {"EpochLog": Payload()}}, file)


@pytest.mark.parametrize(
    ("file", "spoil", "command", "message"),
    [
        ("checkpoints/last.ckpt", pickled_checkpoint, "resume", "tensors and primitives"),
        ("checkpoints/best.ckpt", pickled_checkpoint, "resume", "tensors and primitives"),
        ("checkpoints/best.ckpt", pickled_checkpoint, "export", "tensors and primitives"),
        ("heads/svm.skops", lambda f: skops.io.dump(Path.touch, f), "resume", "not trusted"),
        ("heads/svm.skops", lambda f: skops.io.dump(Path.touch, f), "export", "not trusted"),
        ("heads/svm.skops", lambda f: torch.save(Payload(), f), "export", "Cannot read the head"),
        ("features/train.npz", lambda f: pickled_array(f, "window"), "refit", "pickled objects"),
        ("features/val.npz", lambda f: pickled_array(f, "target"), "resume", "pickled objects"),
        ("explain/background.npz", lambda f: pickled_array(f, "signal"), "explain", "damaged"),
        ("explain/maps.npz", lambda f: pickled_array(f, "signal"), "report", "damaged"),
    ],
)
def test_pickles_and_untrusted_types_are_refused(stored, cli, file, spoil, command, message):
    spoil(stored / file)
    if command == "resume":
        unfinish(stored)
    result = cli(*(["fit", "--resume", "--out"] if command == "resume" else [command]), stored)
    assert (result.status, message in result.err) == (2, True), result.err
    assert not Path("executed").exists()


@pytest.fixture
def foreign(tmp_path, monkeypatch):
    """A module that leaves a file behind as soon as it is imported."""
    source = "open('executed', 'w').close()\nimport pytorch_lightning as pl\n"
    (tmp_path / "foreign.py").write_text(f"{source}class Thing(pl.Callback): pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("foreign", None)


THING = {"class_path": "foreign.Thing"}
HOOK = {"class_path": "LambdaCallback", "init_args": {"on_train_start": "foreign.Thing"}}


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("trainer", "callbacks", [THING]),
        ("trainer", "callbacks", ["foreign.Thing"]),
        ("trainer", "callbacks", [HOOK]),
        ("trainer", "callbacks+", "foreign.Thing"),
        ("trainer", "logger", "foreign.Thing"),
        ("trainer", "strategy", "foreign.Thing"),
        ("trainer", "profiler", THING),
        ("data", "dataset_options", {"seed": THING}),
        ("model", "backbone_options", '{"width": {"\\u0063lass_path": "foreign.Thing"}}'),
    ],
    ids=str,
)
def test_a_runs_config_cannot_name_foreign_code(stored, cli, foreign, section, key, value):
    config = yaml.safe_load((file := stored / "config.yaml").read_text())
    config[section][key] = value
    file.write_text(yaml.safe_dump(config))
    for command in (
        ["fit", "--resume", "--out", stored],
        ["fit", "-c", file],
        ["crossval", "-c", file],
        ["sweep", "-c", file, "--grid=model.lr=1,2"],
        ["download", "-c", file],
    ):
        result = cli(*command)
        assert (result.status, "names code to load" in result.err) == (2, True), result.err
    for command in (["refit", stored, "--heads=[knn]"], ["test", stored, "-c", file]):
        cli(*command)
    (stored / "run.json").unlink()
    assert cli("fit", "--resume", "--out", stored).status == 2
    assert not Path("executed").exists()


def test_ones_own_config_may_name_any_class(cli, quick, foreign):
    command = ["fit", "-c", quick, "--trainer.callbacks+=foreign.Thing", "--out=run"]
    assert (cli(*command).status, Path("executed").exists()) == (0, True)
    assert cli(*command, "--resume").status == 0
    assert cli("fit", "-c", "run/config.yaml").status == 2
    assert cli("fit", "-c", shutil.copy("run/config.yaml", "trusted.yaml")).status == 0


@pytest.mark.parametrize(
    "change",
    [
        {"backbone": "foreign.Thing"},
        {"backbone": "foreign:Thing"},
        {"backbone_options": {"width": THING}},
        {"pipeline": [{"name": "foreign.Thing"}]},
        {"heads": [{"name": "foreign.Thing"}]},
        {"dataset": "foreign.Thing"},
    ],
    ids=str,
)
def test_a_runs_description_cannot_name_foreign_code(stored, cli, foreign, change):
    (stored / "run.json").write_text(json.dumps(read_json(stored / "run.json") | change))
    result = cli("test", stored)  # It scores the network without a head that it refuses.
    assert (result.status, "foreign" in result.err) == (0 if "heads" in change else 2, True)
    assert not Path("executed").exists()


def test_a_run_resumes_after_its_backbone_has_gained_an_option(cli, quick):
    assert cli("fit", "-c", quick, "--out=run").status == 0
    config = yaml.safe_load((file := Path("run/config.yaml")).read_text())
    del config["model"]["backbone_options"]["pooling"], config["model"]["tf32"]
    file.write_text(yaml.safe_dump(config))
    assert "Already finished" in cli("fit", "--resume", "--out=run").err
