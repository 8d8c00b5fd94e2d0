import json
import shutil

import numpy as np
import pytest
import torch
from helpers import REPOSITORY, TINY, linear, pip_install, python, simulated_paths, write_record
from sklearn.linear_model import LogisticRegression

import ecgflow
from ecgflow.registry import KINDS, PLURALS

BUILT_IN = ecgflow.available("backbone")
SHAPE = {"input_shape": (3, 19, 19), "num_classes": 3}


@pytest.fixture
def plug_in(tmp_path, monkeypatch):
    """Lay out an installed package with one entry point."""

    def install(package, name, source, group="backbones"):
        module = f"{package}_{tmp_path.name}"
        info = tmp_path / package / f"{package}-1.0.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[ecgflow.{group}]\n{name} = {module}:make\n")
        (info.parent / f"{module}.py").write_text(source)
        monkeypatch.syspath_prepend(info.parent)

    return install


@pytest.mark.slow
def test_the_example_plug_in_installs_and_trains_by_name(tmp_path, cli):
    source = shutil.copytree(REPOSITORY / "examples" / "ecgflow-tinynet", tmp_path / "source")
    site = pip_install(source, tmp_path / "site")
    listed = python("-m", "ecgflow", "list", "backbone", site=site)
    assert listed.out.splitlines() == sorted([*BUILT_IN, "tinynet  (package ecgflow-tinynet)"])

    flags = ["--model.backbone", "tinynet", "--model.backbone_options.width", "4", "--out", "run"]
    fitted = python("-m", "ecgflow", "fit", "--config", "demo.yaml", *TINY, *flags, site=site)
    assert fitted.status == 0, fitted.err
    description = json.loads((tmp_path / "run" / "run.json").read_text())
    assert (description["backbone"], description["backbone_options"]) == ("tinynet", {"width": 4})
    assert description["heads"][0]["tap"] == "features"
    assert "svm" in fitted.out

    without_it = cli("predict", "run", simulated_paths()["simulated/arr01"])
    assert without_it.status == 2
    assert "Unknown backbone 'tinynet'" in without_it.err


@pytest.mark.parametrize("source", ["import absent_module", "raise SystemExit(3)", "make = 1", ""])
def test_a_broken_plug_in_warns_and_breaks_nothing_else(plug_in, cli, source):
    plug_in("shaky", "wobbly", source)
    with pytest.warns(ecgflow.EcgflowWarning, match="'wobbly' from package shaky is broken"):
        assert ecgflow.available("backbone") == BUILT_IN
    assert isinstance(ecgflow.create("backbone", "oznet", **SHAPE), torch.nn.Module)

    listed = cli("list")
    assert (listed.status, listed.err.count("warning: The backbone plug-in 'wobbly'")) == (0, 1)
    asked_for = cli("fit", "--config", "demo.yaml", "--model.backbone", "wobbly")
    assert asked_for.status == 2
    assert "package shaky fails to load it" in asked_for.err


def test_a_broken_plug_in_does_not_take_a_built_in_name_away(plug_in):
    plug_in("shaky", "oznet", "import absent_module")
    with pytest.warns(ecgflow.EcgflowWarning, match="shaky"):
        assert type(ecgflow.create("backbone", "oznet", **SHAPE)).__name__ == "OzNet"


@pytest.mark.parametrize("source", ["def make(): import absent_module", "make = object"])
def test_a_reader_that_breaks_in_use_does_not_stop_the_others(plug_in, source):
    plug_in("shaky", "scp", source, group="readers")
    with pytest.warns(ecgflow.EcgflowWarning, match="The reader 'scp' is broken"):
        assert ecgflow.read(simulated_paths()["simulated/arr01"]).leads == ["II", "V1"]


def test_a_plug_in_readers_leads_can_be_named(plug_in, tmp_path):
    source = """import ecgflow, numpy
class make:
    def accepts(self, path): return path.suffix == ".scp"
    def read(self, path, **_): return ecgflow.Record(numpy.eye(2, 9), 250, ["ch1", "ch2"])
"""
    plug_in("device", "scp", source, group="readers")
    record = ecgflow.read(tmp_path / "r.scp", lead_names=["I", "II"], leads="II")
    assert (record.leads, record.signal.argmax()) == (["II"], 1)


def test_two_plug_ins_with_one_name_are_an_error(plug_in, cli):
    for package in ("first", "second"):
        plug_in(package, "twin", "def make(input_shape, num_classes): ...")
    with pytest.raises(ecgflow.EcgflowError, match="package second and by package first"):
        ecgflow.create("backbone", "twin", **SHAPE)
    listed = cli("list", "backbone")
    assert (listed.status, listed.out.split()) == (2, BUILT_IN)
    assert "'twin' is claimed by" in listed.err


def test_a_plug_in_cannot_replace_a_built_in(plug_in):
    plug_in("rival", "oznet", "def make(input_shape, num_classes): ...")
    with pytest.raises(ecgflow.EcgflowError, match="by ecgflow and by package rival"):
        ecgflow.create("backbone", "oznet", **SHAPE)


def test_a_decorator_and_an_entry_point_for_one_factory_are_one_claim(plug_in):
    source = "import ecgflow\n@ecgflow.register('head', 'both')\ndef make(): return 7"
    plug_in("keen", "both", source, group="heads")
    assert ecgflow.create("head", "both") == 7


@pytest.mark.parametrize("name", ["oznet", "mine"])
def test_registering_a_taken_name_is_an_error(name):
    ecgflow.register("backbone", "mine")(linear)
    with pytest.raises(ecgflow.EcgflowError, match="is claimed by"):
        ecgflow.register("backbone", name)(lambda input_shape, num_classes: None)


def test_a_notebook_cell_can_run_again():
    cell = "@ecgflow.register('head', 'mine')\ndef mine(): return {}"
    for value in (1, 2):
        exec(cell.format(value), {"__name__": "__main__", "ecgflow": ecgflow})
    assert ecgflow.create("head", "mine") == 2


@pytest.mark.slow
def test_a_registered_backbone_trains_from_python():
    assert ecgflow.register("backbone", "mine")(linear) is linear
    assert ecgflow.available("backbone", "m*") == ["mine"]
    overrides = {
        "model.backbone": "mine",
        "data.pipeline.image.size": 19,
        "trainer.max_epochs": np.int64(1),
        "report": False,
    }
    run = ecgflow.fit("demo.yaml", overrides=overrides)
    assert (run.path / "explain" / "bands.csv").is_file()
    assert (run.path.as_posix(), run.heads) == ("runs/demo", ["svm", "softmax"])
    assert run.metrics["heads"]["svm"]["accuracy"] > 0.5


def test_a_registered_dataset_reader_transform_and_head_work_together(cli, tmp_path):
    @ecgflow.register("reader", "npy")
    class NpyReader:
        def accepts(self, path):
            return path.suffix == ".npy"

        def files(self, path):
            return [path]

        def read(self, path, **_):
            return ecgflow.Record(np.load(path), 128, ["I"], path.stem)

    @ecgflow.register("dataset", "tones")
    class Tones:
        classes = ("NA", "007")

        def recordings(self, root):
            for number in range(8):
                path, hertz = root / f"{number}.npy", (5, 25)[number % 2] + number / 4
                np.save(path, np.sin(2 * np.pi * hertz * np.arange(3000) / 128)[None])
                names = {"name": f"0{number}", "subject": f"0{number}"}
                yield ecgflow.Recording(path=path, label=self.classes[number % 2], **names)

    ecgflow.register("transform", "clip")(lambda: torch.nn.Hardtanh(0, 0.1))
    ecgflow.register("head", "plain")(lambda seed: LogisticRegression(random_state=seed))
    overrides = {
        "data.dataset": "tones",
        "data.root": tmp_path,
        "data.windows_per_class": None,
        "data.pipeline": ["clip", "cwt", {"name": "image", "size": 8}],
        "model.backbone": "mine",
        "heads": ["plain"],
        "explain.explainer": None,
        "report": False,
    }
    ecgflow.register("backbone", "mine")(linear)
    run = ecgflow.fit("demo.yaml", out="run", overrides=overrides)
    assert run.metrics["heads"]["plain"]["accuracy"] == 1
    assert set(run.predict(tmp_path / "1.npy")["predicted"]) == {"007"}
    assert cli("test", "run", "--out", "again").status == 0
    assert json.loads((tmp_path / "again" / "metrics.json").read_text()) == run.metrics


@pytest.mark.parametrize("wrong", [{"subject": 7}, {"label": ""}, {"start_s": -1}, {"end_s": 0}])
def test_a_recording_checks_its_fields(wrong):
    with pytest.raises(ecgflow.EcgflowError, match="must"):
        ecgflow.Recording(**{"path": "a", "name": "a", "subject": "s", "label": "x"} | wrong)


@pytest.mark.parametrize(
    ("kind", "name", "options", "message"),
    [
        ("backbone", "OzNett", SHAPE, "Did you mean 'oznet'"),
        ("backbone", "zzz", SHAPE, "Available: alexnet, beatnet, cnn1d"),
        ("backbones", "oznet", SHAPE, "Did you mean 'backbone'"),
        ("backbone", "oznet", SHAPE | {"dropuot": 0}, "Did you mean 'dropout'"),
        ("transform", "cwt", {}, "missing a required argument: 'fs'"),
    ],
)
def test_mistakes_get_suggestions(kind, name, options, message):
    with pytest.raises(ecgflow.EcgflowError, match=message):
        ecgflow.create(kind, name, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_every_built_in_name_loads_and_is_in_the_docs(kind):
    docs = "".join(path.read_text("utf-8") for path in (REPOSITORY / "docs").glob("*.md"))
    assert f"`ecgflow.{PLURALS[kind]}`" in docs
    for name in ecgflow.available(kind):
        assert callable(ecgflow.registry.find(kind, name))
        assert f"`{name}`" in docs


def test_a_name_that_was_free_in_the_first_release_stays_the_users(tmp_path):
    ecgflow.register("backbone", "unet1d")(lambda input_shape, num_classes: "mine")
    assert ecgflow.create("backbone", "unet1d", input_shape=(1, 9), num_classes=2) == "mine"
    for label in ("a", "b"):
        write_record(tmp_path / "ludb" / label / "r", np.random.default_rng(0).random((999, 2)))
    with pytest.warns(ecgflow.EcgflowWarning, match="names no subjects"):
        assert ecgflow.ECGDataModule("ludb").classes == ["a", "b"]
