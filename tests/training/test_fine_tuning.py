import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from cohorts import SMALL, ways, write_cohort
from helpers import fitted_tensors, plain_trainer, read_json

import ecgflow
from ecgflow.runs.pretrained import BundledRun

LAST = "backbone.decision.3."
STILL = ["--model.lr=1e-12", "--model.frozen=true"]


def fit(cli, *flags, out="child"):
    result = cli("fit", *flags, *SMALL, "--out", out)
    assert result.status == 0, result.err
    return result


def moved(child):
    """How far each tensor outside the last layer is from that of the pretrained model."""
    new, old = fitted_tensors(Path(child)), fitted_tensors(BundledRun().path)
    return {k: float((new[k] - old[k]).abs().max()) for k in old if not k.startswith(LAST)}


@pytest.fixture(scope="module")
def parent(cli, labelled, tmp_path_factory):
    """A regression whose pipeline has statistics."""
    run = tmp_path_factory.mktemp("parent") / "run"
    fit(cli, *ways(labelled)["regression"], "--data.pipeline=[center]", out=run)
    return run


@pytest.fixture(scope="module")
def others(tmp_path_factory):
    return write_cohort(tmp_path_factory.mktemp("others"), seed=1, prefix="q")


def test_the_outputs_of_shared_classes_are_kept_by_name(cli, labelled):
    flags = ["--data.dataset_options.labels={S: A}", *STILL]
    assert "with new outputs for A" in fit(cli, *ways(labelled)["tuning"], *flags).err
    new, old = (
        fitted_tensors(each)[f"{LAST}weight"] for each in (Path("child"), BundledRun().path)
    )
    assert ecgflow.load("child").classes == ["A", "N", "V"]
    torch.testing.assert_close(new[1:], old[[0, 2]])
    assert not torch.allclose(new[0], old[1], atol=1e-2)


def test_frozen_full_and_a_lower_rate(cli, labelled):
    settings = {"frozen": "--model.frozen=true", "slow": "--model.old_lr_factor=0.01"}
    for name, flag in (settings | {"full": "--model.old_lr_factor=1"}).items():
        fit(cli, *ways(labelled)["tuning"], flag, "--data.val_fraction=0", out=name)
    assert not any(moved("frozen").values())
    assert moved("full")["backbone.shared_norm.running_mean"] == 0  # The context's statistics.
    assert moved("full")["backbone.comparison.0.1.running_mean"] > 0
    key = "backbone.decision.0.weight"
    assert 0 < moved("slow")[key] < moved("full")[key] / 30
    old = fitted_tensors(BundledRun().path)[f"{LAST}weight"][:3]
    steps = [(fitted_tensors(Path(n))[f"{LAST}weight"] - old).abs().max() for n in settings]
    assert min(steps) > moved("full")[key] / 3


def test_a_child_starts_as_its_parent_and_then_stands_alone(cli, parent, others):
    gone = shutil.copytree(parent, Path("parent").absolute())
    fit(cli, "--from=parent", f"--data.dataset={others}/numbers.csv", *STILL)
    record = others / "records/q0"
    expected = ecgflow.load(gone).predict(record, head="network")
    shutil.rmtree(gone)
    pd.testing.assert_frame_equal(ecgflow.load("child").predict(record), expected, rtol=1e-5)
    assert read_json(Path("child/metrics.json"))["parent"] == {
        "run": str(gone),
        "shared_subjects": 0,
    }

    before = read_json(Path("child/run.json"))
    Path("child/metrics.json").unlink()
    for command in (["fit", "--resume", "--out=child"], ["test", "child"]):
        assert cli(*command).status == 0
    assert read_json(Path("child/run.json")) == before
    assert ecgflow.ECGModule.load_from_checkpoint("child/checkpoints/best.ckpt").classes == [
        "label"
    ]


def test_the_task_can_change_and_a_config_gives_way_to_the_parents_network(cli, parent, others):
    listing = pd.read_csv(others / "numbers.csv")
    listing.assign(path=f"{others}/" + listing["path"], label=[*"abababab"]).to_csv("list.csv")
    flags = ["-c", "oznet.yaml", "--data.dataset=list.csv", "--data.task=classification"]
    result = fit(cli, *flags, "--data.windows_per_class=null", "--heads=[knn]", "--from", parent)
    assert "replace the config's data.window, data.pipeline, model.backbone" in result.err
    child, old = read_json(Path("child/run.json")), read_json(parent / "run.json")
    assert child["classes"] == ["a", "b"]
    assert all(child[key] == old[key] for key in ("backbone_options", "pipeline", "window"))


@pytest.mark.parametrize("renamed", [False, True])
def test_people_who_trained_a_parent_or_a_grandparent_are_flagged(
    cli, parent, labelled, others, renamed
):
    fit(cli, "--from", parent, f"--data.dataset={others}/numbers.csv", out="middle")
    split = (
        pd.read_csv(parent / "split.csv").drop_duplicates("subject").set_index("subject")["split"]
    )
    seen, unseen = split.index[split == "train"][0], split.index[split == "test"][0]
    listing = pd.read_csv(labelled / "numbers.csv").assign(
        path=lambda t: f"{labelled}/" + t["path"]
    )
    listing["split"] = np.where(listing["subject"].isin([seen, unseen]), "test", "train")
    if renamed:
        listing["subject"] += "x"
    else:  # Other recordings of the same people.
        fresh = write_cohort(Path("fresh").absolute(), seed=2)
        listing["path"] = [f"{fresh}/records/{name}" for name in listing["subject"]]
    listing.to_csv("list.csv", index=False)
    result = fit(cli, "--from=middle", "--data.dataset=list.csv")
    assert f"1 test subject(s) trained the parent ({seen}{'x' * renamed})" in result.err
    assert "1 of those subjects trained it or its parent" in result.out
    assert read_json(Path("child/metrics.json"))["shared_subjects"] == 1
    assert "1 of those subjects trained it or its parent" in cli("test", "child").out


def test_a_part_of_a_file_that_trained_the_parent_is_flagged_and_a_like_name_doubted(
    cli, parent, labelled
):
    listing = pd.read_csv(labelled / "numbers.csv").assign(end_s=20, split="train")
    listing = listing.assign(path=f"{labelled}/" + listing["path"], subject=[*map(str, range(8))])
    seen = int(pd.read_csv(parent / "split.csv").query("split == 'train'")["subject"].iloc[0][1:])
    listing.loc[seen, "split"] = "test"
    listing.to_csv("list.csv", index=False)
    assert (
        f"trained the parent ({seen})" in fit(cli, "--from", parent, "--data.dataset=list.csv").err
    )

    listing = listing.assign(annotations="atr", subject=[str(100 + n) for n in range(8)])
    listing.assign(split=["test", *["train"] * 7]).to_csv("list.csv", index=False)
    result = fit(cli, "--from=beats", "--data.dataset=list.csv", out="other")
    assert "trained on mitdb/100, and test subjects have such names" in result.err


def test_in_ones_own_trainer(parent, labelled, others):
    for folder, is_unseen in ((others, 1), (labelled, 0)):
        keys = {"task": "regression", "window": 256, "leads": "main", "seed": 3}
        data = ecgflow.ECGDataModule(f"{folder}/numbers.csv", **keys)
        model, trainer = ecgflow.ECGModule.from_run(parent, frozen=True), plain_trainer()
        trainer.fit(model, data)
        old = fitted_tensors(parent)
        torch.testing.assert_close(data.pipeline.steps[0].mean, old["steps.0.mean"])
        torch.testing.assert_close(model.backbone.stem[0].weight, old["backbone.stem.0.weight"])
        assert trainer.test(model, data, verbose=False)[0]["test_unseen_subjects"] == is_unseen


def test_from_python_a_parent_is_a_config_key(labelled):
    config = {"data": {"dataset": labelled / "beats.csv"}, "model": {"parent": "beats"}}
    run = ecgflow.fit(config | {"explain": {"explainer": None}, "report": False})
    assert (run.path.name, run.metrics["parent"]["run"]) == ("beats-tuned", "beats")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--from=nowhere"], "no run nowhere to start from"),
        (
            ["--model.backbone=xresnet1d", "--model.backbone_options={}"],
            "has the backbone beatnet",
        ),
        (["--model.backbone_options.width=4"], "do not fit this network"),
        (["--data.fs=250"], "trained with data.fs 128.0, not 250"),
        (["--model.weights=imagenet"], "not both"),
    ],
)
def test_what_the_weights_do_not_fit_is_refused(cli, labelled, flags, message):
    result = cli("fit", *ways(labelled)["tuning"], *flags)
    assert (result.status, message in result.err) == (2, True), result.err


def test_the_data_must_be_named(cli):
    assert "Name the data to fine-tune on" in cli("fit", "--from", "beats").err
