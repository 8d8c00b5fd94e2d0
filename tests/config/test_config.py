"""Configs and flags, good and bad."""

import pytest
import torch
import yaml
from helpers import TINY, TINY_COHORT, snapshot, write_databases
from pytorch_lightning import Trainer

import ecgflow
from ecgflow.config.experiment import parse_experiment
from ecgflow.config.sources import bundled_configs

DEMO = bundled_configs()["demo.yaml"].read_text()


@pytest.fixture
def refused(cli, tmp_path, monkeypatch):
    """Assert that `fit` exits 2 with a short message, having trained and written nothing."""
    monkeypatch.setattr(Trainer, "fit", lambda *_: pytest.fail("training started"))

    def check(arguments, message):
        before = snapshot(tmp_path), set(tmp_path.rglob("*"))
        result = cli("fit", *arguments)
        assert (result.status, result.out) == (2, ""), result.err
        error = result.err[result.err.index("error: ") :]
        assert message in error
        assert len(error) < 600
        assert (snapshot(tmp_path), set(tmp_path.rglob("*"))) == before

    return check


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--trainer.max_epoch=2", "Did you mean 'trainer.max_epochs'"),
        ("--trainer.max_epochs=many", "trainer.max_epochs must be"),
        ("--trainer.accelerator=abacus", "abacus"),
        ("--trainer.precision=bf16-true", "bf16-mixed"),
        ("--trainer.enable_checkpointing=false", "needs its checkpoints"),
        ("--seed_everything=false", "seed_everything must be"),
        ("--model.backbone=oznett", "Did you mean 'oznet'"),
        ("--model.backbone_options.tund=false", "Did you mean 'tuned'"),
        ("--model.backbone_options.dropout=lots", "dropout must be float"),
        ("--model.backbone_options.num_classes=4", "ecgflow sets itself"),
        ("--model.lr=-1", "lr must be a positive number"),
        ("--model.optimizer=sdg", "model.optimizer must be"),
        ("--data.dataset=simulate", "Did you mean 'simulated'"),
        ("--data.split=patient", "subject"),
        ("--data.batch_size=0", "batch_size must be a positive number"),
        ("--data.batch_size=1", "more than 1 value per channel"),
        ("--data.test_fraction=0.9", "leave some for training"),
        ("--data.window=50000", "Shorten data.window"),
        ("--data.leads=[V6]", "Its ECG leads are: II, V1"),
        ("--data.dataset_options.subjects_per_class=2", "Class ARR has 2 subject(s)"),
        ("--data.pipeline.cwt.wavelet=amour", "Did you mean 'amor'"),
        ("--data.pipeline.cwt.voices=2.5", "voices must be int"),
        ("--data.pipeline.cwt.voice=2", "Did you mean 'voices'"),
        ("--data.pipeline.stft.size=2", "Available: minmax, cwt, image, center"),
        ("--data.pipeline.cwt=2", "NAME.OPTION VALUE"),
        ("--data.pipeline=[image]", "or `hht` before it"),
        ("--heads.svm.tap=fc7", "Did you mean 'fc8'"),
        ("--heads.svm.C=-1", "'C' parameter"),
        ("--heads.svm.label=../x", "label takes letters"),
        ("--heads.svm.resplit=0.3", "Set data.split to window"),
        ("--heads=[svm,svm]", "Two heads are called 'svm'"),
        ('--heads=[{"tap":"fc8"}]', "{name: NAME"),
        ("--data.windows_per_class=8", "The head 'svm' fails a trial"),
        ("--heads.svm.balanced=maybe", "true or false"),
        ("--trainer.callbacks=EarlyStopping --trainer.callbacks.monitor=val_los", "'val_loss'"),
        ("stray", "stray"),
    ],
)
def test_a_bad_flag_is_refused(refused, flags, message):
    refused(["--config", "demo.yaml", *TINY, *flags.split()], message)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DEMO.replace("batch_size", "batchsize"), "Did you mean 'data.batch_size'"),
        (DEMO.replace("trainer:", "traner:"), "Did you mean 'trainer'"),
        (DEMO.replace("window: 500", "window: long"), "data.window must be"),
        (DEMO.replace("window: 500", "window:"), "data.window has no value"),
        (DEMO.replace("  fs", "\tfs"), "Indent with spaces"),
        (DEMO + "model:\n  lr: 1\n", "the key 'model' is given twice"),
        ("data: [1, 2", "not valid YAML at line 1"),
        ("data: simulated", "data must hold indented keys"),
        ("data: {dataset: simulated, pipeline: [minmax]}", "oznet takes images"),
        ("", "must hold keys"),
        ("# caf\xe9", "not UTF-8 text at line 1"),
    ],
)
def test_a_bad_file_is_refused(refused, tmp_path, content, message):
    (tmp_path / "bad.yaml").write_bytes(content.encode("latin-1"))
    refused(["--config", "bad.yaml"], message)


def test_an_unknown_config_gets_suggestions(refused):
    refused(["--config", "ozent.yaml"], "Did you mean 'oznet.yaml'")


def test_a_data_root_one_level_too_deep_is_named(refused, tmp_path):
    root = write_databases(tmp_path / "data", records=1) / "mitdb"
    refused(["--config", "oznet.yaml", "--data.root", root], "the folder above it")


def test_a_runs_folder_that_links_to_nothing_is_refused(refused, tmp_path):
    (tmp_path / "runs").symlink_to(tmp_path / "unmounted")
    refused(["--config", "demo.yaml", *TINY], "runs")


def test_a_path_is_never_taken_for_a_bundled_config(refused):
    refused(["--config", "./oznet.yaml"], "There is no file ./oznet.yaml")


@pytest.mark.parametrize("setting", ["val_check_interval=100", "limit_val_batches=0.1"])
def test_a_setting_that_lightning_refuses_late_leaves_out_empty(cli, tmp_path, setting):
    result = cli("fit", "--config", "demo.yaml", *TINY, f"--trainer.{setting}", "--out", "run")
    assert (result.status, list((tmp_path / "run").iterdir())) == (2, [])
    assert setting.partition("=")[0] in result.err


def test_the_resolved_config_keeps_an_unset_limit_and_finds_its_data_from_anywhere(tmp_path):
    flags = ["--trainer.max_epochs=null", "--trainer.max_steps=5", "--data.root=data"]
    (tmp_path / "saved.yaml").write_text(parse_experiment(["demo"], flags).resolved_yaml())
    settings = parse_experiment(["saved.yaml"]).settings
    assert settings["trainer"]["max_epochs"] is None
    assert settings["data"]["root"] == str(tmp_path / "data")


def test_an_out_that_is_in_use_is_left_alone(refused, run, tmp_path):
    before = snapshot(run)
    refused(["--config", "demo.yaml", "--out", run], "already holds a run")
    assert snapshot(run) == before
    (tmp_path / "notes.txt").write_text("mine")
    for out in (".", "notes.txt"):
        refused(["--config", "demo.yaml", "--out", out], "is not an empty folder")


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (lambda: torch.nn.Linear(5, 3), "fails on the output of data.pipeline"),
        (lambda: torch.nn.Linear(19, 3), "must give one tensor of logits"),
        (lambda: "network", "must give a torch.nn.Module"),
    ],
)
def test_a_backbone_that_does_not_fit_is_refused(refused, network, message):
    ecgflow.register("backbone", "odd")(lambda input_shape, num_classes: network())
    refused(["--config", "demo.yaml", *TINY, "--model.backbone=odd"], message)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_means_the_same(tmp_path, encoding):
    text = DEMO.replace("1.0e-3", "1e-3").replace("\n", "\r\n")
    (tmp_path / "mine.yaml").write_bytes(text.encode(encoding))
    assert parse_experiment(["mine.yaml"]).settings == parse_experiment(["demo.yaml"]).settings


def test_flags_beat_configs_wherever_they_stand_and_later_configs_beat_earlier(cli, tmp_path):
    (tmp_path / "more.yaml").write_text("model: {lr: 0.5, momentum: 0.1}")
    flags = ["--model.lr", "0.25", "--heads.svm.C", "1e1", "-c", "demo.yaml", "-c", "more.yaml"]
    config = yaml.safe_load(cli("fit", *flags, "--print_config").out)
    assert (config["model"]["lr"], config["model"]["momentum"]) == (0.25, 0.1)
    assert (config["heads"][0]["C"], config["data"]["dataset"]) == (10, "simulated")


def test_a_file_comes_before_a_bundled_config_of_its_name(tmp_path):
    (tmp_path / "demo.yaml").write_text(DEMO.replace("max_epochs: ", "max_epochs: 77 #"))
    assert parse_experiment(["demo.yaml"]).settings["trainer"]["max_epochs"] == 77


def test_a_flag_for_one_option_keeps_the_others():
    experiment = parse_experiment(["demo"], [*TINY, "--data.dataset_options.seed=3"])
    assert experiment.data.dataset_component.options == TINY_COHORT | {"seed": 3}


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--model.backbone=xresnet1d"], {"depth": 101, "width": 64}),
        (
            ["--model.backbone=xresnet1d", "--model.backbone_options.depth=18"],
            {"depth": 18, "width": 64},
        ),
        (["--model.backbone=resnet1d"], {"blocks": 1, "width": 16}),
    ],
)
def test_another_backbone_does_not_get_options_that_were_not_made_for_it(flags, expected):
    model = parse_experiment(["resnet1d.yaml"], ["--data.dataset=simulated", *flags]).model
    assert expected.items() <= model.backbone_component.options.items()


def test_another_backbone_leaves_the_options_of_the_configs_own_behind(cli):
    result = cli("fit", "-c", "resnet1d.yaml", "--model.backbone", "cnn1d", "--print_config")
    assert (result.status, "backbone: cnn1d" in result.out) == (0, True)
    assert "The backbone_options of resnet1d are not used for cnn1d" in result.err


@pytest.mark.parametrize(("options", "status"), [("samples: 9", 0), ("smaples: 9", 2)])
def test_options_in_a_later_config_belong_to_the_part_named_before(options, status, cli, tmp_path):
    (layer := tmp_path / "more.yaml").write_text(f"explain: {{explainer_options: {{{options}}}}}")
    flags = ["--explain.explainer=occlusion", "--print_config"]
    result = cli("fit", "-c", "oznet.yaml", "-c", layer, *flags)
    assert (result.status, "smaples" in result.err) == (status, bool(status)), result.err
    assert "samples" not in result.out


@pytest.mark.parametrize("place", ["flag", "file"])
def test_a_class_of_the_other_lightning_package_gets_the_right_name(place, cli, quick, tmp_path):
    name = "lightning.pytorch.callbacks.EarlyStopping"
    (layer := tmp_path / "more.yaml").write_text(
        f"trainer: {{callbacks: [{{class_path: {name}}}]}}"
    )
    given = f"--trainer.callbacks+={name}" if place == "flag" else f"--config={layer}"
    result = cli("fit", "-c", quick, given)
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert "Write pytorch_lightning.callbacks.EarlyStopping in place of" in result.err


@pytest.mark.parametrize(
    ("explainer", "samples"), [("shap", 48), ("occlusion", None), ("null", None)]
)
def test_another_explainer_does_not_get_the_configs_options(explainer, samples, cli):
    result = cli("fit", "-c", "oznet", f"--explain.explainer={explainer}", "--print_config")
    assert yaml.safe_load(result.out)["explain"]["explainer_options"].get("samples") == samples
