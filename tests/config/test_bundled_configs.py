"""Every bundled config through the command, on small simulated stand-ins for its databases."""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch
import torchvision
from helpers import BRIEF_EXPLANATION, SCORES_ONLY, read_json, write_ludb, write_pretraining_data

from ecgflow.config.experiment import parse_experiment
from ecgflow.config.flags import as_flags
from ecgflow.config.grid import STUDY_KEYS, parse_sweep
from ecgflow.config.sources import bundled_configs, read_config

SWEEPS = [name for name in bundled_configs() if name.startswith("sweeps/")]
METHODS = [name for name in bundled_configs() if name not in SWEEPS]
LEAST = ["--explain.windows_per_class=1", "--report=false"]
SMALLEST_IMAGE = {"oznet": 19, "alexnet": 63, "vgg16-custom": 32}


def scaled_down(name, root):
    config = read_config(bundled_configs()[name])
    data, backbone = config["data"], config["model"]["backbone"]
    changes = {"data.root": root, "trainer.max_epochs": 1}
    if config["model"].get("weights"):
        changes["model.weights"] = None
    if backbone in SMALLEST_IMAGE:
        changes["data.pipeline.image.size"] = SMALLEST_IMAGE[backbone]
    if backbone == "lstm":
        changes["model.backbone_options"] = {"first_units": 8, "second_units": 8, "steps": 1}
    dataset = data.get("dataset")
    if dataset == "mitdb-beats":
        changes |= {"data.windows_per_class": 12, "data.window": 200}
    elif dataset == "simulated":
        changes |= {"data.dataset_options.duration_s": 10, "data.windows_per_class": 32}
    elif dataset == "ludb":
        write_ludb(Path("ludb"))
        changes |= {"data.root": ".", "explain.explainer": None}
    elif dataset in ("holter-beats", "mixed-af", "mixed-qrs"):
        changes["data.root"] = write_pretraining_data(Path("pretraining"))
    elif name == "resnet1d-beats.yaml":
        changes["data.dataset"] = "svdb"
    elif dataset not in ("ptb-xl", "aami-beats", "mixed-beats"):
        changes["data.dataset_options"] = {"skip_s": 2, "duration_s": 20}
        changes["data.windows_per_class"] = 24
        if data["window"] > 500:
            changes["data.window"] = 500
    if "variations" in data:
        changes["data.variations"] = [
            v | {"count": 0.5, "duration_s": 15} for v in data["variations"]
        ]
    if dataset == "mixed-qrs":
        changes["explain.explainer"] = None
    changes |= {f"data.{key}": 2 for key in ("val_per_class", "test_per_class") if key in data}
    return as_flags(changes)


def test_each_method_has_its_twin():
    methods = "oznet oznet-stft alexnet-svm lstm alexnet-pdf vgg16-beats vgg16-beats-hht cnn1d-rf"
    expected = {f"{folder}{name}.yaml" for name in methods.split() for folder in ("", "paper/")}
    assert expected < set(METHODS)


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize("name", METHODS)
def test_every_bundled_config_runs(name, cli, databases, tmp_path):
    # A twin has the same pipeline and backbone.
    after = SCORES_ONLY if name.startswith("paper/") else [*BRIEF_EXPLANATION, *LEAST]
    result = cli("fit", "--config", name, *after, *scaled_down(name, databases), "--out", "run")
    assert result.status == 0, result.err
    assert (tmp_path / "run/explain/profiles.csv").exists() != name.startswith(
        ("paper/", "waves", "qrs")
    )
    assert "failed:" not in result.err
    metrics = read_json(tmp_path / "run" / "metrics.json")
    follows_the_paper = name.startswith("paper/")
    assert (metrics["split"] not in ("subject", "official")) == follows_the_paper
    assert ("not by subject" in result.out) == follows_the_paper
    # The official split of mitdb has one person on both sides, as 201 and 202.
    assert follows_the_paper or metrics["shared_subjects"] == (name == "beats-aami.yaml")
    assert len(metrics["heads"]) == 1 + len(read_config(bundled_configs()[name]).get("heads", []))
    for checkpoint in tmp_path.glob("run/checkpoints/*"):
        checkpoint.unlink()  # Gigabytes, over all configs.


@pytest.mark.slow
@pytest.mark.parametrize("name", SWEEPS)
@pytest.mark.filterwarnings("ignore:data.windows_per_class names")
def test_every_value_of_a_bundled_sweep_gives_a_valid_config(name, monkeypatch):
    monkeypatch.setattr(torch.nn.init, "normal_", lambda tensor, *_, **__: tensor)  # For speed.
    sweep = parse_sweep([name])
    for axis, labels in sweep.axes.items():
        for label in labels:
            cell = next(cell for cell in sweep.cells if cell.labels[axis] == label)
            flags = as_flags({k: v for k, v in cell.overrides.items() if k not in STUDY_KEYS})
            settings = parse_experiment(sweep.layers, flags).settings
            for key, value in cell.overrides.items():
                section, _, name = key.partition(".")
                if key in STUDY_KEYS or isinstance(value, list):
                    continue
                if not name:
                    assert settings[key] == value
                elif name in settings[section]:
                    assert settings[section][name] == value


@pytest.mark.slow
@pytest.mark.parametrize("name", SWEEPS)
def test_a_cell_of_every_bundled_sweep_runs(name, cli, databases, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    (stand_in := tmp_path / "hub/checkpoints/squeezenet1_1-b8a52dc0.pth").parent.mkdir(parents=True)
    torch.save(torchvision.models.squeezenet1_1().state_dict(), stand_in)
    narrowed = []
    for axis, values in read_config(bundled_configs()[name])["grid"].items():
        last = values[-1:] if isinstance(values, list) else dict([*values.items()][-1:])
        text = json.dumps(last).replace('"folds": 10', '"folds": 2')
        narrowed += ["--grid", f"{axis}={text}"]
    base = read_config(bundled_configs()[name])["base"]
    flags = [*narrowed, *scaled_down(base, databases), *SCORES_ONLY]
    result = cli("sweep", "-c", name, *flags, "--out", "sweep")
    assert result.status == 0, result.err
    assert set(pd.read_csv(tmp_path / "sweep" / "sweep.csv")["status"]) == {"finished"}


def test_the_papers_protocols_hold_what_their_figures_imply():
    lstm, raw, cnn = (
        parse_experiment([f"paper/{name}"], flags)
        for name, flags in (
            ("lstm", ["--model.backbone_options.second_units=4"]),
            ("alexnet-svm", ["--model.backbone=null"]),
            ("cnn1d-rf", []),
        )
    )
    assert (lstm.model.input_shape, lstm.model.backbone.lstm1.input_size) == ((1, 771), 771)
    assert not next(head for head in raw.heads if head.label == "svm-raw").balanced
    assert cnn.model.backbone.fc.in_features == 16


def test_fit_points_a_sweep_to_its_command(cli):
    assert "Use `ecgflow sweep`" in cli("fit", "--config", SWEEPS[0]).err
    assert cli("list", "sweeps").out.split() == SWEEPS
