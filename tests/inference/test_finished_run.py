"""`predict`, `test` and `ecgflow.load`."""

import io
import json
import os
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skops.io
import torch
from helpers import cohort_flags, simulated_paths, snapshot, write_databases, write_record
from scipy.signal import resample_poly

import ecgflow
from ecgflow.utils.run_format import FORMAT

COLUMNS = ["record", "start_s", "end_s", "predicted", "p_ARR", "p_CHF", "p_NSR"]
pytestmark = pytest.mark.filterwarnings("ignore:This model was trained on simulated data")


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("executed"),)


@pytest.fixture
def path():
    return simulated_paths()["simulated/chf02"]


@pytest.fixture
def copy(run, tmp_path):
    return shutil.copytree(run, tmp_path / "copy")


def test_predict_on_a_moved_run_reproduces_predictions_csv(cli, tmp_path, monkeypatch):
    root = write_databases(tmp_path / "data")
    assert cli("fit", "--config", "oznet.yaml", *cohort_flags(root), "--out", "run").status == 0
    (tmp_path / "run").rename(tmp_path / "moved")
    root = root.rename(tmp_path / "elsewhere")
    monkeypatch.setenv("ECGFLOW_CACHE", str(tmp_path / "no-cache"))

    stored = pd.read_csv("moved/predictions.csv")
    stored[["lead", "start"]] = stored["window"].str.split(":", expand=True)[[1, 2]]
    groups = stored.groupby(["record", "lead", "head"])
    assert len(groups) == 12
    for (record, lead, head), rows in groups:
        result = cli("predict", "moved", root / record, "--lead", lead, "--head", head, "--start=2")
        table = pd.read_csv(io.StringIO(result.out)).set_index("start_s")
        again = table.loc[rows["start"].astype(int) / 128]
        assert again["predicted"].tolist() == rows["predicted"].tolist()
        np.testing.assert_allclose(again[COLUMNS[4:]], rows[COLUMNS[4:]], atol=1e-4)
    assert not (tmp_path / "no-cache").exists()


def test_the_command_and_python_agree(run, path, cli):
    result = cli("predict", run, path)
    table = ecgflow.load(run).predict(ecgflow.read(path))
    assert list(table) == COLUMNS
    assert table["end_s"].tolist() == [500 / 128 * number for number in range(1, 6)]
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(result.out)), table)
    pd.testing.assert_frame_equal(ecgflow.load(run).predict(path, head="svm", lead="ii"), table)
    assert "trained on simulated data" in result.err
    assert "lead II" in result.err


def test_the_rate_of_a_recording_hardly_matters(run, path):
    record, model = ecgflow.read(path), ecgflow.load(run)
    faster = ecgflow.Record(resample_poly(record.signal, 36, 25, axis=1), 360, record.leads)
    tables = [model.predict(each, head="softmax")[COLUMNS[4:]] for each in (record, faster)]
    np.testing.assert_allclose(*tables, atol=0.02)


def test_a_window_with_a_long_gap_is_marked(run, path):
    record = ecgflow.read(path)
    record.signal[0, 1200:1400] = np.nan
    with pytest.warns(ecgflow.EcgflowWarning) as caught:
        table = ecgflow.load(run).predict(record)
    assert "1 window(s) of chf02 are unreadable" in str(caught[-1].message)
    assert (table["predicted"] == "unreadable").tolist() == [False, True, False, False, False]
    assert table["p_ARR"].isna().tolist() == [False, True, False, False, False]


def test_one_bad_file_does_not_lose_the_others(run, path, cli, tmp_path):
    short = write_record(tmp_path / "short", np.ones((100, 2)))
    result = cli("predict", run, "absent", short, path, "--out", "out.csv")
    assert (result.status, result.out) == (2, "")
    assert "There is no file absent" in result.err
    assert "short lasts 0.4 s" in result.err
    assert pd.read_csv("out.csv")["record"].tolist() == ["chf02"] * 5


def test_records_with_one_name_are_told_apart(run, cli, tmp_path):
    root = write_databases(tmp_path / "data", records=1)
    files = [str(root / database / "300") for database in ("mitdb", "nsrdb")]
    table = pd.read_csv(io.StringIO(cli("predict", run, *files).out))
    assert table["record"].unique().tolist() == files


def test_predict_replaces_only_its_own_output(copy, path, cli):
    for _ in range(2):
        assert cli("predict", copy, path, "--out", "out.csv").status == 0
    before = snapshot(copy)
    assert cli("predict", copy, path, "--out", copy / "predictions.csv").status == 2
    assert snapshot(copy) == before
    os.mkfifo("pipe")
    assert cli("predict", copy, path, "--out", "pipe").status == 2
    assert Path("pipe").is_fifo()


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--head=svn", "Did you mean 'svm'"),
        ("--lead=V9", "Its ECG leads are: II, V1"),
        ("--start=-1", "0 s or later"),
        ("--end=1", "no whole window"),
        ("--fs=100", "states 250 Hz"),
    ],
)
def test_bad_predict_flags_are_named(run, path, cli, flag, message):
    result = cli("predict", run, path, flag)
    assert (result.status, result.out) == (2, "")
    assert message in result.err


def test_test_repeats_the_score_and_changes_nothing(finished, cli, tmp_path):
    run, fitted = finished
    before = snapshot(run)
    result = cli("test", run, "--out", "again")
    assert (result.status, snapshot(run)) == (0, before)
    assert len(result.out) > 200
    assert fitted.out.startswith(result.out)
    for name in ("predictions.csv", "metrics.json"):
        assert (tmp_path / "again" / name).read_text() == (run / name).read_text()


def test_test_notices_changed_data(cli, tmp_path):
    root = write_databases(tmp_path / "data")
    assert cli("fit", "--config", "oznet.yaml", *cohort_flags(root), "--out", "run").status == 0
    record = pd.read_csv("run/predictions.csv")["record"][0]
    write_record(root / record, 2 * ecgflow.read(root / record).signal.T)
    result = cli("test", "run")
    assert result.status == 2
    assert f"The record(s) {record} under" in result.err


def test_a_window_on_no_side_is_not_passed_over(copy, cli):
    split = copy / "split.csv"
    split.write_text(split.read_text().replace(",test\n", ",Test\n", 1))
    result = cli("test", copy)
    assert (result.status, "'Test' is none of train, val, test" in result.err) == (2, True)


def edit_description(run, **changes):
    file = run / "run.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def test_another_version_of_scikit_learn_gives_one_warning(copy, path, cli):
    edit_description(copy, versions={"scikit-learn": "1.0.0"})
    result = cli("predict", copy, path)
    assert (result.status, result.err.count("fitted with scikit-learn 1.0.0")) == (0, 1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda run: shutil.rmtree(run), "does not exist"),
        (lambda run: (run / "run.json").unlink(), "has no run.json"),
        (lambda run: (run / "run.json").write_text("{"), "run.json is damaged"),
        (lambda run: edit_description(run, format=FORMAT + 1), "Upgrade ecgflow"),
        (lambda run: edit_description(run, backbone="os.system"), "Unknown backbone"),
        (lambda run: (run / "checkpoints/best.ckpt").write_bytes(b""), "Cannot load"),
        (
            lambda run: torch.save(Payload(), run / "checkpoints/best.ckpt"),
            "tensors and primitives",
        ),
    ],
)
@pytest.mark.parametrize("command", ["predict", "test"])
def test_a_damaged_or_unsafe_run_is_refused(copy, path, cli, command, damage, message):
    damage(copy)
    result = cli(command, copy, *([path] if command == "predict" else []))
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert not Path("executed").exists()


@pytest.mark.parametrize(
    ("damage", "message"),
    [(Path.unlink, "Cannot read the head"), (partial(skops.io.dump, shutil.rmtree), "not trusted")],
)
def test_a_damaged_or_unsafe_head_is_refused(copy, path, cli, damage, message):
    damage(copy / "heads/svm.skops")
    predicted, tested = cli("predict", copy, path), cli("test", copy)
    assert (predicted.status, predicted.out, message in predicted.err) == (2, "", True)
    assert (tested.status, "svm" in tested.out, message in tested.err) == (0, False, True)
