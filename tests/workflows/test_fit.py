"""`ecgflow fit` and the folder that it leaves."""

import re
import signal

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from helpers import SMALL_NETWORK, TINY, cohort_flags, fitted_tensors, read_json, write_databases
from sklearn import metrics as reference
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ecgflow
from ecgflow.training import trainers
from ecgflow.training.module import ECGModule

CLASSES = ["ARR", "CHF", "NSR"]


def test_the_run_folder_is_complete(run):
    files = {path.relative_to(run).as_posix() for path in run.rglob("*") if path.is_file()}
    assert {name for name in files if not re.search("logs/|figures/|errors.npz", name)} == {
        *("config.yaml", "run.json", "split.csv", "predictions.csv", "metrics.json"),
        *("checkpoints/best.ckpt", "checkpoints/last.ckpt", "heads/svm.skops"),
        *("features/train.npz", "features/val.npz", "features/test.npz"),
        *("report.html", "embedding.csv", "explain/explanation.json"),
        *(f"explain/{name}.csv" for name in ("bands", "profiles", "checks", "windows")),
        *("explain/maps.npz", "explain/background.npz"),
    }
    description = read_json(run / "run.json")
    assert (description["format"], description["seed"]) == (3, 0)
    assert description["versions"]["ecgflow"] == ecgflow.__version__
    assert len(description["record_fingerprints"]) == 12


def test_results_go_to_standard_output_and_progress_to_standard_error(finished):
    run, result = finished
    accuracy = read_json(run / "metrics.json")["heads"]["svm"]["accuracy"]
    assert ["svm", "window", f"{accuracy:.3f}"] in [
        row.split()[:3] for row in result.out.split("\n")
    ]
    assert len(result.out.splitlines()) < 15
    assert "Epoch 2: train_loss" in result.err
    assert "\r" not in result.err
    assert "warning" not in result.err


def test_a_terminal_gets_progress_bars_on_standard_error(cli, monkeypatch):
    monkeypatch.setattr(trainers, "can_draw_bars", lambda: True)
    result = cli("fit", "--config", "demo.yaml", *TINY)
    assert "Epoch 0: 100%" in result.err
    assert "%|" not in result.out


def test_simulated_results_say_so(finished):
    run, result = finished
    assert "The data is simulated" in result.out
    assert read_json(run / "metrics.json")["simulated"] is True
    assert pd.read_csv(run / "predictions.csv")["record"].str.startswith("simulated/").all()


def test_metrics_follow_from_the_predictions(run):
    split, predictions = pd.read_csv(run / "split.csv"), pd.read_csv(run / "predictions.csv")
    metrics = read_json(run / "metrics.json")
    assert list(split) == ["window", "record", "subject", "label", "split"]
    assert list(predictions) == [*list(split)[:4], "head", "predicted", "p_ARR", "p_CHF", "p_NSR"]
    assert (metrics["split"], metrics["classes"], metrics["shared_subjects"]) == (
        "subject",
        CLASSES,
        0,
    )
    assert list(metrics["heads"]) == ["softmax", "svm"]
    for head, scores in metrics["heads"].items():
        rows = predictions[predictions["head"] == head]
        assert rows["window"].tolist() == split.loc[split["split"] == "test", "window"].tolist()
        np.testing.assert_allclose(rows.filter(like="p_").sum(axis=1), 1)
        confusion = reference.confusion_matrix(rows["label"], rows["predicted"], labels=CLASSES)
        assert scores["confusion"] == confusion.tolist()
        assert scores["per_subject"]["count"] == rows["subject"].nunique()


def test_the_network_learns(run):
    losses = pd.read_csv(run / "logs" / "metrics.csv")["train_loss"].dropna().tolist()
    assert losses[-1] < 0.7 * losses[0]


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--trainer.val_check_interval=1", "--trainer.num_sanity_val_steps=1"],
        ["--trainer.val_check_interval=2", "--trainer.check_val_every_n_epoch=null"],
        ["--trainer.max_steps=5", "--trainer.enable_progress_bar=true"],
    ],
    ids=" ".join,
)
def test_a_logged_loss_is_the_mean_over_its_own_batches(cli, monkeypatch, flags):
    losses, real = {"train": [], "val": []}, ECGModule._step

    def noted(model, logits, batch, stage, *metrics):
        loss, trainer = real(model, logits, batch, stage, *metrics), model.trainer
        if not trainer.sanity_checking and not trainer.testing:
            turn = trainer.current_epoch if stage == "train" else trainer.global_step
            losses[stage] += [(turn, loss.item())] * len(batch.target)
        return loss

    monkeypatch.setattr(ECGModule, "_step", noted)
    flags = [*TINY, "--trainer.max_epochs=3", "--heads=[]", "--out=run", *flags]
    assert cli("fit", "-c", "demo", *flags).status == 0
    log = pd.read_csv("run/logs/metrics.csv")
    for stage, rows in losses.items():
        expected = pd.DataFrame(rows).groupby(0)[1].mean()
        np.testing.assert_allclose(log[f"{stage}_loss"].dropna(), expected, rtol=1e-5)


def test_features_belong_to_their_windows(run):
    split = pd.read_csv(run / "split.csv")
    for name, rows in split.groupby("split"):
        features = np.load(run / "features" / f"{name}.npz")
        assert features["window"].tolist() == rows["window"].tolist()
        assert [CLASSES[target] for target in features["target"]] == rows["label"].tolist()
    head = ecgflow.load(run)._model.heads["svm"].estimator
    expected = pd.read_csv(run / "predictions.csv").query("head == 'svm'").filter(like="p_")
    from_file = head.predict_proba(np.load(run / "features" / "test.npz")["tap_maxpool7"])
    np.testing.assert_allclose(from_file, expected, atol=1e-5)


def test_best_is_the_best_validated_epoch_and_last_is_the_last(run):
    log = pd.read_csv(run / "logs" / "metrics.csv").dropna(subset="val_balanced_accuracy")
    best, last = (
        torch.load(run / "checkpoints" / f"{name}.ckpt", weights_only=True)["epoch"]
        for name in ("best", "last")
    )
    assert (best, last) == (log.set_index("epoch")["val_balanced_accuracy"].idxmax(), 2)


def test_tensorboard_has_the_curves_and_the_scores(run):
    events = EventAccumulator(str(run / "logs")).Reload()
    assert len(events.Scalars("val_loss")) == 3
    accuracy = read_json(run / "metrics.json")["heads"]["svm"]["accuracy"]
    assert events.Scalars("test_svm_accuracy")[0].value == pytest.approx(accuracy)


@pytest.mark.slow
def test_the_saved_config_repeats_the_run_exactly(run, cli, tmp_path):
    config = yaml.safe_load((run / "config.yaml").read_text())
    assert config["data"]["pipeline"][1]["voices"] == 10
    assert config["heads"][0]["tap"] == "maxpool7"
    assert cli("fit", "--config", run / "config.yaml", "--out", "again").status == 0
    again = tmp_path / "again"
    torch.testing.assert_close(fitted_tensors(again), fitted_tensors(run), rtol=0, atol=0)
    for name in (
        "config.yaml",
        "split.csv",
        "predictions.csv",
        "metrics.json",
        "explain/bands.csv",
    ):
        assert (again / name).read_text() == (run / name).read_text()


def test_runs_without_out_get_numbered_folders(cli, tmp_path):
    for _ in range(2):
        assert cli("fit", "-c", "demo", *TINY, "--heads=[]").status == 0
    assert sorted(path.name for path in (tmp_path / "runs").iterdir()) == ["demo", "demo-2"]


def test_another_seed_gives_another_split(run, cli, tmp_path):
    assert cli("fit", "-c", "demo", *TINY, "--seed_everything=1", "--out", "other").status == 0
    assert (tmp_path / "other" / "split.csv").read_text() != (run / "split.csv").read_text()


def test_the_papers_resplit_stands_apart_from_the_test_score(cli, tmp_path):
    flags = cohort_flags(write_databases(tmp_path / "data"))
    result = cli("fit", "--config", "paper/oznet.yaml", *flags, "--out", "run")
    assert "svm resplit: fitted on 30% of all windows" in result.out
    assert result.out.startswith(cli("test", "run").out + "\nRun folder")
    run = ecgflow.load("run")
    scores, split = run.metrics["heads"]["svm"], pd.read_csv("run/split.csv").set_index("window")
    rows = pd.read_csv("run/predictions-resplit.csv").query("head == 'svm'")
    assert (scores["count"], scores["resplit"]["count"], len(rows)) == (18, 68, 68)
    assert scores["resplit"]["accuracy"] == pytest.approx(rows.eval("label == predicted").mean())
    seen = (split.loc[rows["window"], "split"] == "train").mean()
    assert scores["resplit"]["share_seen_by_network"] == pytest.approx(seen)
    assert run._model.heads["svm"].estimator[0].n_samples_seen_ == (split["split"] == "train").sum()


def test_the_real_cohort_runs(physionet, cli):
    flags = [*SMALL_NETWORK, "--data.root", physionet, "--data.windows_per_class=100"]
    result = cli("fit", "--config", "oznet.yaml", *flags)
    assert result.status == 0, result.err
    assert "mitdb: 48 of 48 records" in result.err
    assert "simulated" not in result.out


@pytest.mark.parametrize(
    "flags",
    [
        ["--trainer.fast_dev_run=true"],
        ["--trainer.limit_test_batches=1", "--trainer.limit_predict_batches=1"],
        ["--trainer.limit_val_batches=0"],
        ["--trainer.logger=false", "--trainer.enable_progress_bar=false"],
        ["--trainer.callbacks+=EarlyStopping", "--trainer.callbacks.monitor=val_loss"],
        ["--trainer.callbacks+=ModelCheckpoint"],
        ["--trainer.precision=bf16-mixed"],
        ["--data.batch_size=47"],
        ["--data.leads=V1", "--data.windows_per_class=16"],
        ["--data.leads=[ii, v1]", "--data.windows_per_class=16", "--model.optimizer=adamw"],
    ],
    ids=" ".join,
)
def test_other_settings_still_score_every_test_window(flags, cli):
    result = cli("fit", "--config", "demo.yaml", *TINY, *flags, "--out", "run")
    assert result.status == 0, result.err
    metrics = ecgflow.load("run").metrics
    assert metrics["heads"]["svm"]["count"] == metrics["counts"]["test"]["windows"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stopped_run_exits_with_its_signals_status(cli, monkeypatch, number):
    monkeypatch.setattr(ECGModule, "on_train_start", lambda _: signal.raise_signal(number))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert cli("fit", "--config", "demo.yaml", *TINY).status == 128 + number
    finally:
        signal.signal(signal.SIGINT, before)


def test_scores_and_features_come_from_the_best_epoch_not_the_last(cli, monkeypatch, tmp_path):
    def ruin_the_second_epoch(model):
        if model.current_epoch == 1:
            model.backbone.blocks[6].norm.bias.data.fill_(100)

    assert cli("fit", "-c", "demo", *TINY, "--out", "one").status == 0
    monkeypatch.setattr(ECGModule, "on_train_epoch_start", ruin_the_second_epoch)
    flags = ["--trainer.max_epochs=2", "--monitor=val_loss", "--out", "two"]
    assert cli("fit", "-c", "demo", *TINY, *flags).status == 0
    one, two = ((tmp_path / run / "predictions.csv").read_text() for run in ("one", "two"))
    assert one == two


def test_records_that_end_early_are_reported(cli, tmp_path):
    flags = cohort_flags(write_databases(tmp_path / "data", seconds=19))
    result = cli("fit", "--config", "oznet.yaml", *flags)
    assert "12 record(s) are shorter than the dataset asks" in result.err


def test_a_diverging_loss_stops_the_run(cli):
    result = cli("fit", "--config", "demo.yaml", *TINY, "--model.lr=1e30", "--out", "run")
    assert result.status == 2
    assert "Lower model.lr" in result.err
    with pytest.raises(ecgflow.EcgflowError, match="did not finish"):
        ecgflow.load("run")
