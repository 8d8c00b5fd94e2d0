"""The model inside the package, as a user meets it."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import REPOSITORY, SCORES_ONLY, beat_train, python, read_json, write_record

import ecgflow
from ecgflow.config.sources import bundled_configs, read_config
from ecgflow.runs.pretrained import BundledRun

KINDS = "NNNNNNSNNNNNNV" * 12
CHANCES = ["p_N", "p_S", "p_V", "p_F"]
FOLDER = BundledRun().path


def recording(fs=250, sign=1):
    signal, beats = beat_train(KINDS, fs)
    return ecgflow.Record(sign * signal[None], fs, ["ECG"]), beats


def test_it_is_small_and_holds_no_recording_and_no_path():
    files = [file for file in FOLDER.rglob("*") if file.is_file()]
    assert {file.name for file in files} == {"run.json", "metrics.json", "tally.csv", "best.ckpt"}
    assert sum(file.stat().st_size for file in files) < 2_000_000
    assert read_json(FOLDER / "run.json")["data_root"] is None


def test_it_is_what_its_config_describes_and_never_saw_its_test_subjects():
    config, run = read_config(bundled_configs()["beats.yaml"]), read_json(FOLDER / "run.json")
    assert config["model"]["backbone_options"].items() <= run["backbone_options"].items()
    assert [step["name"] for step in run["pipeline"]] == config["data"]["pipeline"]
    assert BundledRun().read_tally().groupby("subject")["split"].nunique().max() == 1


@pytest.mark.parametrize(("fs", "sign"), [(128, 1), (250, -1), (360, 1), (1000, -1)])
def test_it_finds_and_labels_every_beat_at_any_rate_and_polarity(cli, fs, sign):
    record, beats = recording(fs, sign)
    result = cli("predict", "beats", write_record(Path("one"), record.signal.T, fs, ["ECG"]))
    assert result.status == 0, result.err
    rows = pd.read_csv(io.StringIO(result.out))
    assert "".join(rows["predicted"]) == KINDS
    np.testing.assert_allclose(rows["sample"], beats, atol=0.02 * fs)


def test_the_readmes_first_command_finds_the_simulated_ectopic_beats(cli):
    result = cli("predict", "beats", REPOSITORY / "examples" / "simulated.hea")
    assert "".join(pd.read_csv(io.StringIO(result.out))["predicted"]) == KINDS[:42]


def test_polarity_and_gain_change_no_probability():
    model = ecgflow.load("beats")
    plain, other = (model.predict(recording(sign=sign)[0]) for sign in (1, -3))
    np.testing.assert_allclose(plain[CHANCES], other[CHANCES], atol=1e-3)


def test_a_users_own_run_of_that_name_comes_first(run, cli):
    Path("beats").mkdir()  # A folder of recordings is no run.
    assert ecgflow.load("beats").classes == [*"NSVF"]
    shutil.copytree(run, "beats", dirs_exist_ok=True)
    assert ecgflow.load("beats").classes == ["ARR", "CHF", "NSR"]


@pytest.mark.parametrize("command", ["explain", "report", "refit"])
def test_other_commands_say_why_not_and_write_nothing_into_the_package(cli, command):
    before, result = set(FOLDER.rglob("*")), cli(command, "beats")
    assert result.status == 2
    assert "can only predict and test" in result.err
    assert set(FOLDER.rglob("*")) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", ["beats", "waves"])
def test_an_export_goes_to_the_current_folder(cli, name):
    before, result = set(FOLDER.parent.rglob("*")), cli("export", name)
    assert (result.status, Path(f"{name}.onnx").is_file()) == (0, True), result.err
    assert set(FOLDER.parent.rglob("*")) == before


@pytest.mark.slow
def test_a_bundled_run_predicts_as_the_run_did(cli, databases, tmp_path):
    flags = [f"--data.root={databases}", "--trainer.max_epochs=1", *SCORES_ONLY]
    assert cli("fit", "-c", "beats.yaml", *flags, "--out=run").status == 0
    assert ecgflow.load("run").metrics["heads"]["softmax"]["per_class"]["F"]["f1"] is None
    result = python(REPOSITORY / "reproduction" / "bundle.py", "run", "beats", "bundled")
    assert result.status == 0, result.err
    first, second = (
        ecgflow.load(name).predict(recording()[0]) for name in ("run", "bundled/beats")
    )
    pd.testing.assert_frame_equal(first, second)
    assert str(databases) not in Path("bundled/beats/run.json").read_text()


def test_it_scores_on_its_held_out_people_what_its_card_says(cli, physionet):
    result = cli("test", "beats", "--data.root", physionet, "--out=tested")
    assert (result.status, "warning" in result.err) == (0, False), result.err
    found = read_json(Path("tested/metrics.json"))
    assert (found["shared_subjects"], found["counts"]["test"]["subjects"]) == (0, 7)
    card = (REPOSITORY / "docs" / "pretrained.md").read_text("utf-8")
    for name in "NSV":
        row = next(line for line in card.splitlines() if line.startswith(f"| Given | {name} |"))
        stated = float(row.split("|")[6].split()[0])
        assert found["heads"]["softmax"]["per_class"][name]["f1"] == pytest.approx(stated, abs=2e-3)
