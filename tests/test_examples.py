"""The tutorials, and the lines that the interface was designed around, run as they are written."""

import re
import runpy
import shutil
from pathlib import Path

import pytest
import pytorch_lightning as pl
import sklearn
import torch
from helpers import REPOSITORY, TINY, cohort_arrays, small_network, write_databases

import ecgflow


def printed_by(example, capsys):
    with sklearn.config_context():
        runpy.run_path(str(REPOSITORY / "examples" / example), run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.filterwarnings("error::ecgflow.EcgflowWarning")
def test_the_lightning_tutorial(capsys):
    out = printed_by("plain_lightning.py", capsys)
    scores = dict(re.findall(r"(\w+): balanced accuracy ([\d.]+)", out))
    assert set(scores) == {"softmax", "svm"}
    assert float(scores["svm"]) > 0.6
    assert out.count("is taken for") == 3
    assert list(Path("runs/plain-lightning/maps/figures").glob("*.png"))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::ecgflow.EcgflowWarning")
def test_the_scikit_learn_tutorial(capsys):
    out = printed_by("scikit_learn.py", capsys)
    scores = re.findall(r"(?:unseen people:|features: accuracy) ([\d.]+)", out)
    assert [float(score) > 0.6 for score in scores] == [True, True]
    assert "The search chose {'model__lr'" in out


@pytest.mark.slow
@pytest.mark.parametrize("own_parts", [False, True])
def test_the_lightning_lines_of_the_design(own_parts, tmp_path, monkeypatch):
    monkeypatch.setenv("ECGFLOW_DATA", str(write_databases(tmp_path / "data", seconds=72)))
    x, y, people = cohort_arrays()
    my_nn_module, my_loss = small_network(), torch.nn.functional.cross_entropy

    if own_parts:
        data = ecgflow.ECGDataModule.from_arrays(x, y, subjects=people, fs=128, pipeline=["zscore"])
        model = ecgflow.ECGModule(my_nn_module, loss=my_loss)
    else:
        data = ecgflow.ECGDataModule("arr-chf-nsr", fs=128, window=500, pipeline=["zscore"])
        model = ecgflow.ECGModule("resnet1d", lr=1e-3)
    heads = ecgflow.SklearnHeads(["svm", "random-forest"])
    trainer = pl.Trainer(
        max_epochs=5,
        callbacks=[heads, ecgflow.FeatureExporter("features"), ecgflow.Explainer("maps")],
    )
    trainer.fit(model, data)
    (logged,) = trainer.test(model, data)
    score = heads.scores["svm"]["balanced_accuracy"]
    batches = trainer.predict(model, data)
    path = trainer.checkpoint_callback.best_model_path
    loaded = ecgflow.ECGModule.load_from_checkpoint(path)

    assert logged["test_svm_balanced_accuracy"] == pytest.approx(score)
    network = heads.predictions.query("head == 'softmax'")
    hits = (network["label"] == network["predicted"]).groupby(network["label"], observed=True)
    assert logged["test_balanced_accuracy"] == pytest.approx(hits.mean().mean())
    assert torch.cat(batches).numpy() == pytest.approx(network.filter(like="p_"), abs=1e-5)
    assert torch.equal(torch.cat(trainer.predict(loaded, data)), torch.cat(batches))
    assert all(Path(file).is_file() for file in ("features/test.npz", "maps/maps.npz"))


def test_the_classifier_lines_of_the_design():
    x, y, people = cohort_arrays()
    classifier = ecgflow.ECGClassifier("resnet1d.yaml", fs=128, overrides={"trainer.max_epochs": 3})
    probabilities = classifier.fit(x, y, groups=people).predict_proba(x)
    assert classifier.predict(x).tolist() == classifier.classes_[probabilities.argmax(1)].tolist()
    assert (classifier.predict(x) == y).mean() > 0.9
    assert len(classifier.transform(x)) == len(x)


@pytest.mark.slow
def test_the_commands_of_the_first_steps_run(cli, undrawn):
    shutil.copytree(REPOSITORY / "examples", "examples")
    page = (REPOSITORY / "docs" / "first-steps.md").read_text("utf-8")
    commands = re.findall(r"(?m)^ecgflow (.*)", page)
    assert len(commands) == 6
    for command in commands:
        result = cli(*command.split(), *(TINY if command.startswith("fit") else []))
        assert result.status == 0, result.err
    assert Path("analysis/simulated/report.html").is_file()
