"""Files and folders, a piece at a time, and what is written about them."""

import io
import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb
from helpers import SCORES_ONLY, all_windows, write_record
from matplotlib.image import imread
from savers import FS, SIGNAL, saved

import ecgflow
from ecgflow.datasets.simulated import simulate
from ecgflow.io import stream
from ecgflow.io.stream import Stream
from ecgflow.preprocessing import windows
from ecgflow.preprocessing.detection import finding
from ecgflow.preprocessing.windows import WindowSettings

pytestmark = pytest.mark.filterwarnings("ignore:This model was trained on simulated")


def table(text):
    return pd.read_csv(io.StringIO(text))


@pytest.fixture(scope="module")
def beat_run(cli, databases, tmp_path_factory):
    folder = tmp_path_factory.mktemp("beats") / "run"
    flags = ["--data.dataset=mitdb-beats", "--data.window=128", f"--data.root={databases}"]
    small = ["--trainer.max_epochs=1", "--heads=[]", *SCORES_ONLY]
    result = cli("fit", "-c", "resnet1d.yaml", *flags, *small, "--out", folder)
    assert result.status == 0, result.err
    return folder


@pytest.mark.parametrize("fs", [100, 128, 249.89, 360, 1000])
@pytest.mark.parametrize("beats", [None, np.array([9000, 70, 4000, 4100, 19_900])])
def test_pieces_give_the_windows_of_the_whole_record(fs, beats, monkeypatch):
    signal = np.random.default_rng(0).normal(size=(2, 20_000))
    for start, length in [(0, 9), (500, 3), (2000, 2500), (7000, 60), (19_990, 10)]:
        signal[0, start : start + length] = np.nan
    record = ecgflow.Record(signal, fs, ["I", "II"])
    settings = WindowSettings(128, 200, ("I", "II"), pad=True)
    whole = all_windows(record, settings, 0.3, None, beats)
    monkeypatch.setattr(windows, "PIECE_VALUES", 900)
    pieces = all_windows(record, settings, 0.3, None, beats)
    np.testing.assert_array_equal(pieces.readable, whole.readable)
    np.testing.assert_array_equal(pieces.signals[whole.readable], whole.signals[whole.readable])
    assert 0 < whole.readable[:, 0].sum() < whole.readable[:, 1].sum()


@pytest.mark.slow
@pytest.mark.parametrize("ending", [".hea", ".csv"])
def test_memory_does_not_grow_with_the_recording(ending, beat_run, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "PIECE_VALUES", 1 << 14)
    monkeypatch.setattr("ecgflow.io.spool._IN_MEMORY", 1000)
    monkeypatch.setattr("ecgflow.io.tables.text._BLOCK_CHARACTERS", 1 << 15)
    monkeypatch.setattr(finding, "_BLOCK_S", 60)
    peaks = []
    for repeats in (1, 60, 240):
        signal, path = np.tile(SIGNAL, (repeats, 1)), tmp_path / f"r{repeats}{ending}"
        if ending == ".csv":
            pd.DataFrame(signal).to_csv(path, index=False, header=["II", "V1"])
        else:
            write_record(path.with_suffix(""), signal)
        tracemalloc.start()
        assert cli("predict", beat_run, path, "--fs", FS, "--out", "p.csv").status == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < len(signal)  # A quarter of one lead.


def test_a_bad_file_in_a_folder_costs_only_itself(run, cli, tmp_path):
    (folder := tmp_path / "in" / "ward").mkdir(parents=True)
    for name in ("wfdb-segments.hea", "val-header.mat", "val-info.mat", "plus.EDF", "commas.csv"):
        saved(name, folder)
    (folder / "broken.edf").write_bytes((folder / "plus.EDF").read_bytes()[:600])
    (folder / "alone.dat").write_bytes(b"\1\2" * 999)
    np.savez(folder.parent / "flat.npz", signal=np.zeros(5000), fs=FS)
    (folder / "labels.csv").write_text("path,label\ncommas.csv,ARR\n")
    (folder / "photo.jpg").write_bytes(b"\xff")
    for _ in range(2):  # The second time, the outputs lie among the recordings.
        result = cli("predict", run, "in", "--out=in/p.csv", "--summary=in/s.csv")
        assert result.status == 2
        assert "broken.edf is truncated" in result.err
        assert "2 of 8 recording(s) failed" in result.err
    rows, summary = pd.read_csv("in/p.csv"), pd.read_csv("in/s.csv", index_col="record")
    good = [f"ward/{n}" for n in ("commas", "plus", "val-header", "val-info", "wfdb-segments")]
    assert rows["record"].value_counts().to_dict() == dict.fromkeys(["flat", *good], 5)
    assert summary["status"].to_dict() == dict.fromkeys(good, "ok") | {
        "flat": "unreadable",
        "ward/alone": "failed",
        "ward/broken": "failed",
    }
    own, line = rows[rows["record"] == "ward/plus"], summary.loc["ward/plus"]
    assert line["p_ARR"] == pytest.approx(own["p_ARR"].mean())
    assert line["n_ARR"] == (own["predicted"] == "ARR").sum()
    assert (line["duration_s"], line["windows"], line["leads"]) == (20, 5, "II")
    assert "truncated" in summary.loc["ward/broken", "error"]
    assert "ward/broken  " in result.err


def test_no_file_is_lost_to_anothers_name(run, cli, tmp_path):
    files = ["a.csv", "a.txt", "a.csv.txt"]
    for name in files:
        shutil.copy(saved("commas.csv", tmp_path)[0], name)
    assert table(cli("predict", run, *files).out)["record"].unique().tolist() == files


def test_a_file_that_fails_halfway_leaves_no_rows(run, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "PIECE_VALUES", 1000)
    read = Stream.read

    def failing(self, start, stop):
        if self.name == "v5" and start > 2000:
            raise OSError("The disk was pulled out.")
        return read(self, start, stop)

    monkeypatch.setattr(Stream, "read", failing)
    savers = [saved(name, tmp_path)[0] for name in ("v5.mat", "plus.EDF")]
    monkeypatch.setattr(Stream, "check_units", lambda self: None)
    result = cli("predict", run, *savers)
    assert (result.status, table(result.out)["record"].tolist()) == (2, ["plus"] * 5)


def test_text_does_not_become_a_formula(cli, tmp_path):
    rng, lines = np.random.default_rng(0), ["path,label,subject"]
    for number, name in enumerate(["=1+1", "+a", "-b", "@c", "'=d", "e"]):
        np.savez(f"{name}.npz", ecg=simulate("NSR", 10, rng)[:, 0], fs=FS)
        lines.append(f"{name}.npz,{'=-'[number % 2]}X(),{name}")
    Path("m.csv").write_text("\n".join(lines))
    flags = ["-c", "resnet1d.yaml", "--data.dataset=m.csv", "--trainer.max_epochs=1", *SCORES_ONLY]
    assert cli("fit", *flags, "--out=run").status == 0
    assert (
        cli("predict", "run", *tmp_path.glob("*.npz"), "--out=p.csv", "--summary=s.csv").status == 0
    )
    for file in ("p.csv", "s.csv", "run/split.csv", "run/predictions.csv"):
        cells = pd.read_csv(file, dtype=str, keep_default_na=False).to_numpy().ravel()
        assert not [cell for cell in cells if cell.startswith(tuple("=+-@"))]
    assert "'=1+1" in set(pd.read_csv("p.csv")["record"])
    assert cli("test", "run").status == 0  # Which reads them back.
    assert set(ecgflow.load("run").predict("=1+1.npz")["record"]) == {"=1+1"}


def test_a_window_model_writes_rhythm_annotations(run, cli, tmp_path):
    signal = SIGNAL.copy()
    signal[2100:2200] = np.nan
    np.savez("my rec.npz", signal=signal, fs=FS)
    rows = table(cli("predict", run, "my rec.npz", "--wfdb", "marks").out)
    assert rows["predicted"][2] == "unreadable"
    assert rows.filter(like="p_").isna().any(axis=1).tolist() == [0, 0, 1, 0, 0]
    changes = rows[rows["predicted"] != rows["predicted"].shift()]
    marks = wfdb.rdann("marks/my rec", "ecgflow")
    assert (marks.fs, set(marks.symbol)) == (FS, {"+"})
    assert marks.aux_note == [f"({name}" for name in changes["predicted"]]
    np.testing.assert_allclose(marks.sample / FS, changes["start_s"], atol=0.5 / FS)


def test_a_beat_model_finds_its_beats_unless_they_are_given(beat_run, cli, tmp_path):
    path = saved("plus.EDF", tmp_path)[0]
    found = table(cli("predict", beat_run, path, "--wfdb", tmp_path).out)
    assert (np.abs(SIGNAL[found["sample"], 0]) > 0.6).all()
    assert 20 <= len(found) <= 31
    marks = wfdb.rdann(str(tmp_path / "plus"), "ecgflow")
    assert marks.sample.tolist() == found["sample"].tolist()
    assert marks.symbol == found["predicted"].replace("PB", "/").tolist()
    pd.testing.assert_frame_equal(ecgflow.load(beat_run).predict(path), found, check_dtype=False)
    wfdb.wrann("plus", "atr", np.array([1000, 2000]), ["N", "V"])
    given = table(cli("predict", beat_run, path, "--annotations", "atr").out)
    assert given["sample"].tolist() == [1000, 2000]
    np.savez("flat.npz", signal=np.zeros(5000), fs=FS)
    flat = cli("predict", beat_run, "flat.npz")
    assert "does not look like an ECG" in flat.err
    assert table(flat.out)["predicted"].tolist() == ["unreadable"]


def test_inspect(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "PIECE_VALUES", 1000)
    signal = SIGNAL * 1000
    signal[100:103, 0] = signal[400:1400, 1] = np.nan
    columns = {"II (uV)": signal[:, 0], "V1 (uV)": signal[:, 1], "PPG": 1}
    pd.DataFrame(columns).to_csv("r.csv", index=False)
    assert "--fs" in cli("inspect", "r.csv").err
    found = json.loads(cli("inspect", "r.csv", "--fs", FS, "--json", "--plot", "r.png").out)
    assert (found["fs"], found["leads"], found["samples"]) == (FS, ["II", "V1"], 5000)
    assert found["gaps"] == [
        {"lead": "II", "start_s": 0.4, "end_s": 0.412},
        {"lead": "V1", "start_s": 1.6, "end_s": 5.6},
    ]
    assert [lead["long_gaps"] for lead in found["per_lead"]] == [0, 1]
    assert found["per_lead"][0]["max"] == pytest.approx(np.nanmax(signal[:, 0]) / 1000)
    assert imread("r.png").std() > 0.1
    text = cli("inspect", "r.csv", "--fs", FS).out
    assert all(
        fact in text for fact in ("250 Hz", "20 s", "uV", "Not read:  PPG", "V1 1.600-5.600")
    )
    for flags, message in [("--plot=r.csv", "must end in"), ("--plot=a.png --start=30", "20 s")]:
        result = cli("inspect", "r.csv", "--fs", FS, *flags.split())
        assert (result.status, message in result.err) == (2, True)


def test_missing_samples_do_not_spread(run, formats):
    for lead in ("II", "V"):
        rows = ecgflow.load(run).predict(formats / "v102s", lead=lead)
        assert len(rows) == 76
        assert rows.filter(like="p_").notna().all(axis=None)
