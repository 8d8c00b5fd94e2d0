"""The command `analyze`, on several recordings."""

import shutil
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import read_json, snapshot, write_record
from recordings import write_strip

import ecgflow
from ecgflow.workflows import analyze_many as many


@pytest.fixture
def folder():
    write_strip(Path("in/a"), 0), write_strip(Path("in/ward/b"), 1)
    write_record(Path("in/flat"), np.zeros((2500, 1)), 250, ["II"])
    Path("in/bad.edf").write_bytes(b"no EDF")
    return Path("in")


@pytest.fixture
def worked_on(monkeypatch):
    names, analysed = [], many.analysed

    def noting(stream, *rest):
        names.append(stream.name)
        return analysed(stream, *rest)

    monkeypatch.setattr(many, "analysed", noting)
    return names


def table(out="out"):
    return pd.read_csv(f"{out}/recordings.csv", index_col="record")


def review(path, label="S"):
    beats = ecgflow.analyze(path).beats
    ecgflow.analyze(path, {beats["sample"][2]: label}).save("reviewed")
    return shutil.move("reviewed/corrections.json", f"{Path(path).name}.corrections.json")


def test_a_bad_file_costs_only_its_row(cli, folder):
    result = cli("analyze", folder, "--out=out")
    rows = table()
    assert result.status == 2
    assert rows["status"].to_dict() == {
        "a": "ok",
        "bad": "failed",
        "flat": "unreadable",
        "ward/b": "ok",
    }
    assert "bad.edf" in rows["error"]["bad"]
    assert f"error: {rows['error']['bad']}" in result.err
    assert "warning: flat does not look like an ECG" in result.err
    assert "4 of 4 done" in result.err
    assert "4 recordings: 2 ok, 1 failed, 1 unreadable" in result.out
    assert rows.loc["a", ["beats", "n_V"]].tolist() == [12, 1]
    assert rows["mean_hr_bpm"].isna().tolist() == [False, True, True, False]
    assert {file.name for file in Path("out/ward/b").iterdir()} == {
        "beats.csv",
        "episodes.csv",
        "summary.json",
        "report.html",
        "b.ecgflow",
    }
    assert all(Path("out", report).is_file() for report in rows["report"].dropna())


def test_a_rerun_does_only_what_is_new_changed_or_unfinished(cli, folder, worked_on):
    def redone(*flags):
        worked_on.clear()
        cli("analyze", folder, "--out", folder / "out", *flags)
        return worked_on

    assert redone() == ["a", "flat", "ward/b"]
    before = snapshot(folder / "out")
    assert (redone(), snapshot(folder / "out")) == ([], before)
    write_strip(folder / "a", 7), write_strip(folder / "c")
    (folder / "out/flat/beats.csv").unlink()
    assert redone() == ["a", "c", "flat"]
    assert redone("--pause-s=0.9") == ["a", "c", "flat", "ward/b"]
    assert table(folder / "out")["n_pause"]["a"] == 1


def test_a_stop_while_writing_leaves_nothing_that_passes_for_finished(cli, monkeypatch):
    path = write_strip(Path("a"))
    cli("analyze", path, "--out=out")
    with monkeypatch.context() as patch:

        def stop(*_):
            raise KeyboardInterrupt

        patch.setattr("ecgflow.analysis.folder.write_marks", stop)
        assert cli("analyze", path, "--out=out", "--pause-s=0.9").status == 130
    assert read_json(Path("out/a/summary.json"))["status"] == "unfinished"
    assert cli("analyze", path, "--out=out").status == 0
    assert pd.read_csv("out/a/episodes.csv").empty


def test_a_review_is_applied_to_its_recording_and_stays_in_force(cli, folder, worked_on):
    (folder / "bad.edf").unlink()
    cli("analyze", folder, "--out=out")
    worked_on.clear()
    assert cli("analyze", folder, "--out=out", "--corrections", review("in/ward/b")).status == 0
    assert cli("analyze", folder, "--out=out").status == 0
    assert (worked_on, table()["n_S"].tolist()) == (["ward/b"], [0, 0, 1])
    review("in/a", "V"), Path("b.corrections.json").unlink()
    result = cli("analyze", folder / "a", "--out=out", "--corrections=.")
    assert "A person set 1 label: changed 1." in result.out
    assert table()["set_by_person"].to_dict() == {"a": 1, "flat": 0, "ward/b": 1}
    assert cli("analyze", folder, "--out=out", "--pause-s=3").status == 0
    assert table()["n_V"].tolist() == [2, 0, 1]


def test_a_review_of_another_recording_changes_nothing(cli, folder):
    file, both = review("in/a"), ["in/ward/b", "in/flat"]
    result = cli("analyze", *both, "--out=out", "--corrections", file)
    assert (result.status, Path("out").exists()) == (2, False)
    assert (
        "a.corrections.json was made for the recording a, which is not one of b, flat" in result.err
    )
    cli("analyze", both[0], "--out=out")
    before = snapshot(Path("out"))
    result = cli("analyze", both[0], "--out=out", "--corrections", file)
    assert (result.status, "another recording, a, and not for b" in result.err) == (2, True)
    assert snapshot(Path("out")) == before


def test_another_file_of_the_same_name_replaces_nothing(cli, worked_on):
    cli("analyze", write_strip(Path("one/ecg"), 0), "--out=out")
    before, result = (
        snapshot(Path("out")),
        cli("analyze", write_strip(Path("two/ecg"), 1), "--out=out"),
    )
    assert (result.status, "holds the analysis of another file" in result.err) == (2, True)
    assert snapshot(Path("out")) == before
    assert cli("analyze", Path("one").rename("moved"), "--out=out").status == 0
    assert worked_on == ["ecg"]


def test_names_stay_text_in_the_tables(cli):
    signal = ecgflow.read(write_strip(Path("a"))).signal.T
    np.save("=1+1.npy", signal)
    assert cli("analyze", "=1+1.npy", "--fs=250", "--out=out").status == 0
    assert cli("analyze", "a.hea", "--out=out").status == 0
    assert table().index.tolist() == ["'=1+1", "a"]
    assert table()["file"].iloc[0] == "'=1+1.npy"
    assert read_json(Path("out/=1+1/summary.json"))["record"] == "=1+1"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--jobs=0"], "jobs is a whole number"),
        (["--pause-s=-1"], "pause_s must be a positive number"),
        (["--lead=V9"], "has no ECG lead 'V9'"),
        (["--corrections=absent.json"], "There is no corrections file absent.json"),
        (["--beats-model=absent"], "absent is not a run folder"),
        (["--out=a.hea"], "a.hea is a file"),
        (["--out=mine"], "recordings.csv is not as `analyze` wrote it"),
    ],
)
def test_mistakes_are_named(cli, flags, message):
    Path("mine").mkdir()
    Path("mine/recordings.csv").write_text("path,label\n")
    result = cli("analyze", write_strip(Path("a")), *flags)
    assert (result.status, message in result.err) == (2, True), result.err
    assert Path("mine/recordings.csv").read_text() == "path,label\n"


@pytest.mark.slow
def test_processes_and_a_dask_cluster_give_what_one_job_does(cli, folder, worked_on):
    from distributed import Client, LocalCluster

    cli("analyze", folder, "--out=one")
    worked_on.clear()
    result = cli("analyze", folder, "--out=two", "--jobs=2")
    assert "warning: flat does not look like an ECG" in result.err
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=2, scheduler_kwargs={"dashboard": False}, **loopback
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
        pytest.warns(ecgflow.EcgflowWarning, match="flat does not look"),
    ):
        rows = ecgflow.analyze_many(folder, "dask")
    assert (worked_on, len(rows)) == ([], 4), "The work was done elsewhere."
    for out in ("two", "dask"):
        pd.testing.assert_frame_equal(table(out), table("one"))
        assert read_json(Path(out, "a/summary.json")) == read_json(Path("one/a/summary.json"))
