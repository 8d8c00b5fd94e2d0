"""What holds for every model inside the package."""

from pathlib import Path

import pandas as pd
import pytest
from helpers import (
    REPOSITORY,
    SCORES_ONLY,
    SMALL_VARIATIONS,
    beat_train,
    python,
    read_json,
    write_pretraining_data,
)

import ecgflow
from ecgflow.config.sources import bundled_configs, read_config
from ecgflow.runs.pretrained import NAMES, BundledRun
from ecgflow.utils.files import PRETRAINED


def test_together_they_are_small_and_hold_no_recording_and_no_path():
    files = [file for file in PRETRAINED.rglob("*") if file.is_file()]
    assert {file.name for file in files} == {"run.json", "metrics.json", "tally.csv", "best.ckpt"}
    assert sum(file.stat().st_size for file in files) < 5_000_000
    assert {read_json(PRETRAINED / name / "run.json")["data_root"] for name in NAMES} == {None}


@pytest.mark.parametrize("name", NAMES)
def test_each_is_what_its_config_describes(name):
    config, run = (
        read_config(bundled_configs()["holter-beats.yaml" if name == "beats" else f"{name}.yaml"]),
        read_json(PRETRAINED / name / "run.json"),
    )
    assert (config["data"]["dataset"], config["model"]["backbone"]) == (
        run["dataset"],
        run["backbone"],
    )
    assert config["model"].get("backbone_options", {}).items() <= run["backbone_options"].items()
    for given, stored in zip(config["data"]["pipeline"], run["pipeline"], strict=True):
        assert ({"name": given} if isinstance(given, str) else given).items() <= stored.items()


def test_nobody_who_tests_one_of_them_trained_any():
    tally = pd.concat(BundledRun(name).read_tally() for name in NAMES)
    assert tally.groupby("subject")["split"].nunique().max() == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_an_export_goes_to_the_current_folder(cli, name):
    before, result = set(PRETRAINED.rglob("*")), cli("export", name)
    assert (result.status, Path(f"{name}.onnx").is_file()) == (0, True), result.err
    assert set(PRETRAINED.rglob("*")) == before


@pytest.mark.slow
def test_a_bundled_run_predicts_as_the_run_did(cli):
    root = write_pretraining_data(Path("data").absolute())
    flags = [f"--data.root={root}", "--trainer.max_epochs=1", SMALL_VARIATIONS, *SCORES_ONLY]
    result = cli("fit", "-c", "holter-beats.yaml", *flags, "--out=run")
    assert result.status == 0, result.err
    assert ecgflow.load("run").metrics["heads"]["softmax"]["per_class"]["F"]["f1"] is None
    result = python(REPOSITORY / "reproduction" / "bundle.py", "run", "beats", "bundled")
    assert result.status == 0, result.err
    record = ecgflow.Record(beat_train("NNNNNNSNNNNNNV" * 3)[0][None], 250, ["ECG"])
    first, second = (ecgflow.load(name).predict(record) for name in ("run", "bundled/beats"))
    pd.testing.assert_frame_equal(first, second, check_like=True)
    assert str(root) not in Path("bundled/beats/run.json").read_text()


def test_a_fine_tuned_detector_finds_the_beats_of_another_run(cli, labelled):
    small = ["--trainer.max_epochs=1", *SCORES_ONLY]
    tuning = ["--from=qrs", f"--data.dataset={labelled}/waves.csv", "--model.frozen=true"]
    root = f"--data.root={write_pretraining_data(Path('data'))}"
    result = cli("fit", *tuning, root, *small, "--out=detector")
    assert result.status == 0, result.err
    beats = ["-c", "resnet1d-beats.yaml", f"--data.dataset={labelled}/beats.csv", *small]
    assert cli("fit", *beats, "--data.detector=detector", "--out=run").status == 0
    assert read_json(Path("run/run.json"))["detector"] == str(Path("detector").absolute())
    assert len(ecgflow.load("run").predict(labelled / "records/p0")) == 36
    result = cli("fit", *beats, "--data.detector=run", "--out=other")
    assert (result.status, "is no detector" in result.err) == (2, True)
