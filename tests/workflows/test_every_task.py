"""Own beats, fine-tuning, regression and segmentation, through every command that takes a run."""

import io
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
import wfdb
from cohorts import WAYS, ways, write_cohort
from helpers import python, read_json

import ecgflow

RIGGED = Path(__file__).parents[1] / "rigged.py"
COLUMNS = {
    "beats": "record start_s end_s predicted p_N p_S p_V sample time_s",
    "tuning": "record start_s end_s predicted p_N p_S p_V sample time_s",
    "regression": "record start_s end_s predicted",
    "segmentation": "record start_s end_s predicted",
    "heat-map": "record start_s end_s predicted",
}
SECTIONS = {"regression": "Bland-Altman", "segmentation": "Truth and prediction"}
SECTIONS |= {"heat-map": "Truth and prediction", "tuning": "Fine-tuned from beats"}


@pytest.fixture(scope="module", params=WAYS)
def way(request):
    return request.param


@pytest.fixture(scope="module")
def trained(way, cli, labelled, tmp_path_factory):
    run = tmp_path_factory.mktemp(way) / "run"
    result = cli("fit", *ways(labelled)[way], "--out", run)
    assert (result.status, "warning" in result.err) == (0, False), result.err
    assert "none of those subjects was seen in training" in result.out
    return run


def assert_same_table(one, other):
    pd.testing.assert_frame_equal(pd.read_csv(one), pd.read_csv(other), atol=1e-3)


def test_predict_gives_rows_a_summary_and_annotations(way, trained, cli, labelled):
    result = cli("predict", trained, labelled / "records", "--summary=all.csv", "--wfdb=marks")
    assert result.status == 0, result.err
    rows, summary = pd.read_csv(io.StringIO(result.out)), pd.read_csv("all.csv")
    assert list(rows) == COLUMNS[way].split()
    assert list(summary["status"]) == ["ok"] * 8
    own = rows[rows["record"] == "p0"]
    marks = wfdb.rdann("marks/p0", "ecgflow")
    assert len(marks.sample) == len(own) * (3 if way == "segmentation" else 1)


def test_test_repeats_the_scores_and_takes_other_people(way, trained, cli, tmp_path):
    assert cli("test", trained, "--out=again").status == 0
    assert_same_table("again/predictions.csv", trained / "predictions.csv")

    listing = Path(read_json(trained / "run.json")["dataset_options"]["path"]).name
    others = write_cohort(tmp_path / "others", people=2, seed=1, prefix="q") / listing
    result = cli("test", trained, "--data.dataset", others, "--out=external")
    assert result.status == 0, result.err
    assert set(pd.read_csv("external/predictions.csv")["subject"]) == {"q0", "q1"}


def test_report_has_the_tasks_own_sections(way, trained, cli, undrawn):
    result = cli("report", run := shutil.copytree(trained, "run"))
    assert (result.status, "warning" in result.err) == (0, False), result.err
    page = Path(run, "report.html").read_text("utf-8")
    assert SECTIONS.get(way, "Confusion") in page
    assert "does not keep" not in page


@pytest.mark.slow
def test_export_answers_as_predict_does(way, trained, cli, labelled):
    result = cli("export", trained, "--out=model.onnx")
    assert result.status == 0, result.err
    run, session = ecgflow.load(trained), onnxruntime.InferenceSession("model.onnx")
    described, record = read_json(trained / "run.json"), ecgflow.read(labelled / "records/p0")
    if way in ("segmentation", "heat-map"):
        window = record.signal[None, :, : described["window"]]
        model = ecgflow.ECGModule.load_from_checkpoint(trained / "checkpoints/best.ckpt").eval()
        logits = model(ecgflow.create("transform", "zscore")(torch.from_numpy(window))).detach()
        expected = logits.softmax(1) if way == "segmentation" else logits.sigmoid()
        np.testing.assert_allclose(session.run(None, {"window": window})[0], expected, atol=1e-4)
        return
    values, length = run.embed(record, tap="signal"), described["window"]
    leads = 2 if described["leads"] == "pairs" else 1
    inputs = {"window": values[:, : leads * length].reshape(-1, leads, length)}
    inputs |= {"context": run.embed(record, tap="context")} if described["context"] else {}
    expected = run.predict(record).filter(regex="^predicted" if way == "regression" else "^p_")
    np.testing.assert_allclose(session.run(None, inputs)[0], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_crossval_tests_everyone_once_and_can_be_compared(way, cli, labelled, unrendered):
    flags = [*ways(labelled)[way], "--folds=2", "--report=true"]
    result = cli("crossval", *flags, "--out=folds")
    assert (result.status, "failed" in result.err) == (0, False), result.err
    folds = pd.read_csv("folds/predictions.csv").groupby("subject")["fold"].nunique()
    assert folds.to_dict() == {f"p{number}": 1 for number in range(8)}
    assert "That pools 2 folds" in result.out
    assert "does not keep" not in Path("folds/report.html").read_text("utf-8")
    assert "A - B = +0.000" in cli("compare", "folds", "folds").out


@pytest.mark.slow
@pytest.mark.parametrize("name", ["regression", "segmentation"])
def test_a_sweep_lists_the_tasks_own_scores(name, cli, labelled, undrawn):
    result = cli("sweep", *ways(labelled)[name], "--grid=model.lr=0.001,0.01", "--report=true")
    assert (result.status, "failed" in result.err) == (0, False), result.err
    (table,) = Path("runs").glob("*/sweep.csv")
    main = "mae" if name == "regression" else "macro_f1"
    assert pd.read_csv(table)[["val", main, f"{main}_low"]].notna().all(axis=None)
    assert "best on validation" in table.with_name("report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's loopback interface")
def test_two_ranks_are_killed_and_resume_and_score_as_one_would(way, cli, labelled):
    flags = [*ways(labelled)[way], "--trainer.accelerator=cpu", "--trainer.devices=2", "--out=run"]
    flags.append("--trainer.max_epochs=3")  # The rig strikes as the third begins.
    killed = python(RIGGED, "fit", *flags, RIG="KILL-0", OMP_NUM_THREADS="1")
    assert killed.status == -signal.SIGKILL, killed.err
    resumed = python("-m", "ecgflow", "fit", "--resume", "--out=run", OMP_NUM_THREADS="1")
    assert (resumed.status, "Training goes on" in resumed.err) == (0, True), resumed.err
    assert cli("test", "run", "--out=alone").status == 0
    assert_same_table("alone/predictions.csv", "run/predictions.csv")


def test_a_stopped_run_resumes_to_the_same_model(way, trained, cli, labelled, monkeypatch):
    def stop_in_the_second(model):
        if model.current_epoch:
            raise OSError("Stopped")

    with monkeypatch.context() as patch:
        patch.setattr(ecgflow.ECGModule, "on_train_epoch_start", stop_in_the_second)
        assert cli("fit", *ways(labelled)[way], "--out=run").status == 2
    result = cli("fit", "--resume", "--out=run")
    assert (result.status, "Epoch 0" in result.err) == (0, False), result.err
    last = (torch.load(f"{run}/checkpoints/last.ckpt")["state_dict"] for run in ("run", trained))
    torch.testing.assert_close(*last, rtol=0, atol=0)
    assert read_json(Path("run/run.json")) == read_json(trained / "run.json")
    assert Path("run/predictions.csv").read_text() == (trained / "predictions.csv").read_text()


@pytest.mark.parametrize(
    ("name", "flag", "message"),
    [
        ("regression", "--heads=[logistic]", "'logistic' gives classes, and this is regression"),
        ("regression", "--heads=[{name: ridge, balanced: true}]", "is for classification"),
        ("regression", "--calibrate=true", "calibrate is for classification"),
        ("regression", "--model.class_balance=0.5", "no classes to weigh"),
        ("regression", "--model.loss=focal", "focal does not fit the task regression"),
        ("regression", "--monitor=val_accuracy", "monitor is one of val_loss, val_mae"),
        ("regression", "--data.windows_per_class=9", "Drawing windows by class"),
        ("regression", "--data.dataset=simulated", "simulated is for classification"),
        ("regression", "--data.task_options={tolerance_s: 1}", "option of the task regression"),
        ("beats", "--heads=[ridge]", "'ridge' gives numbers, and this is classification"),
        ("beats", "--model.loss=huber", "huber does not fit the task multi-class"),
        ("segmentation", "--heads=[svm]", "'svm' needs one answer for each window"),
        ("segmentation", "--explain.explainer=shap", "shap needs one answer for each window"),
        ("segmentation", "--data.context=[hrv]", "takes no data.context"),
        ("segmentation", "--model.loss=binary-cross-entropy", "does not fit the task segmentation"),
    ],
)
def test_what_makes_no_sense_is_refused_before_training(cli, labelled, name, flag, message):
    result = cli("fit", *ways(labelled)[name], flag, "--out=run")
    assert (result.status, message in result.err) == (2, True), result.err
    assert not Path("run").exists()
