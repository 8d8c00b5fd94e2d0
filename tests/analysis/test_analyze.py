"""`ecgflow.analyze`, and the files of one recording."""

import datetime
import json
import re
from dataclasses import fields
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import pytest
import wfdb
from cohorts import SMALL
from helpers import REPOSITORY, beat_train, fibrillating, read_json, write_record
from recordings import FS, KINDS, eventful

import ecgflow
from ecgflow.analysis.definitions import Definitions
from ecgflow.analysis.episodes import KINDS as EPISODE_KINDS
from ecgflow.report.recording import embedding

STORED = REPOSITORY / "tests" / "stored"
START = datetime.datetime(2024, 3, 1, 23, 59, 30)


@pytest.fixture(scope="module")
def result():
    return ecgflow.analyze(eventful(start=START))


def one_lead(signal, name="record"):
    return ecgflow.Record(np.asarray(signal)[None], FS, ["II"], name)


def nulls(figures, prefix=""):
    for key, value in figures.items():
        if isinstance(value, dict):
            yield from nulls(value, f"{prefix}{key}.")
        elif value is None:
            yield prefix + key


def test_it_finds_what_was_put_in(result):
    beats, episodes, summary = result.beats, result.episodes.set_index("kind"), result.summary
    assert "".join(beats["predicted"]) == KINDS + "N" * 36
    assert beats["time_s"].tolist() == (beats["sample"] / FS).tolist()
    assert summary["counts"] == {"N": 128, "S": 3, "V": 5, "F": 0, "Q": 0}
    assert episodes.index.tolist() == ["v_couplet", "noise", "pause"]
    assert episodes["duration_s"].tolist()[1:] == pytest.approx([21, 3.2], rel=0.06)
    assert summary["readable_s"] == pytest.approx(
        summary["duration_s"] - episodes["duration_s"]["noise"]
    )
    assert summary["longest_rr_s"] == pytest.approx(3.2, abs=0.05)
    assert summary["mean_hr_bpm"] == pytest.approx(60_000 / beats["rr_ms"].mean())
    assert summary["sdnn_ms"] == pytest.approx(beats.query("nn")["rr_ms"].std())
    assert (summary["af_burden"], summary["not_measured"]) == (0, {})
    assert [summary[f"{key}_ms"] for key in ("pr", "qrs", "qt")] == pytest.approx(
        [185, 85, 400], abs=30
    )
    assert episodes["start_clock"]["noise"].startswith("2024-03-02T00:00:")


def test_the_labels_are_those_of_predict(result):
    rows = ecgflow.load("beats")
    with pytest.warns(ecgflow.EcgflowWarning, match="no readable ECG for"):
        rows = rows.predict(eventful()).dropna(subset="time_s").reset_index()
    shared = ["sample", "time_s", "predicted", "p_N", "p_S", "p_V", "p_F", "p_Q"]
    pd.testing.assert_frame_equal(result.beats[shared], rows[shared], check_dtype=False, atol=1e-5)


def test_each_group_has_one_label_and_one_exemplar(result):
    groups = result.beats.groupby("cluster")
    assert list(groups.groups) == list(range(groups.ngroups))
    assert 3 < groups.ngroups <= 20
    assert {*groups["exemplar"].sum()} == {*groups["predicted"].nunique()} == {1}


def test_the_files_hold_the_same(result, cli):
    assert result.save("out") == Path("out/report.html")
    assert read_json(Path("out/summary.json")) == result.summary
    for name in ("beats", "episodes"):
        table = pd.read_csv(f"out/{name}.csv")
        pd.testing.assert_frame_equal(table, getattr(result, name), check_dtype=False)
    marks = wfdb.rdann("out/eventful", "ecgflow")
    assert "".join(marks.symbol) == f"+{KINDS}~~{'N' * 36}"
    assert marks.sample[1:11].tolist() == result.beats["sample"][:10].tolist()
    scored = ecgflow.score("out/eventful.ecgflow", "out/beats.csv", start_s=0, fs=FS)
    assert scored["pooled"]["V"]["f1"] == 1


def test_fibrillation_is_an_episode_without_s_beats_variability_or_pr():
    parts = [
        beat_train("N" * 110)[0],
        fibrillating(160)[0],
        np.zeros(8 * FS),
        fibrillating(30, seed=1)[0],
    ]
    result = ecgflow.analyze(one_lead(np.concatenate(parts)))
    episodes, summary = result.episodes, result.summary
    af = episodes.query("kind == 'af'")
    assert len(af) == 2, "The piece after the flat line is short, and counts with the first."
    assert af["start_s"].iloc[0] == pytest.approx(len(parts[0]) / FS, abs=12)
    assert af["end_s"].iloc[0] == episodes.query("kind == 'noise'")["start_s"].item()
    assert summary["af_burden"] == pytest.approx(af["duration_s"].sum() / summary["readable_s"])
    inside = result.beats.query(f"time_s > {af['start_s'].iloc[0]}")
    assert (inside["p_S"].max(), inside["nn"].any()) == (0, False)
    result.save("out")
    assert wfdb.rdann("out/record", "ecgflow").aux_note.count("(AFIB") == 2

    strip = ecgflow.analyze(one_lead(fibrillating(22)[0])).summary
    assert (strip["af_burden"], strip["sdnn_ms"], strip["pr_ms"]) == (1, None, None)
    assert "fibrillation" in strip["not_measured"]["pr_ms"]
    assert set(nulls(strip)) == set(strip["not_measured"])


@pytest.mark.parametrize(
    "signal",
    [
        np.zeros(30 * FS),
        np.random.default_rng(0).normal(0, 0.2, 70 * FS),
        np.full(12 * FS, np.nan),
        beat_train("NN")[0],
        np.zeros(3),
    ],
    ids=["flat", "noise", "missing", "two beats", "three samples"],
)
def test_without_a_readable_ecg_there_is_a_report_and_no_rate(signal):
    with pytest.warns(ecgflow.EcgflowWarning):
        result = ecgflow.analyze(one_lead(signal))
    summary = result.summary
    assert (summary["status"], summary["readable_s"], len(result.beats)) == ("unreadable", 0, 0)
    assert {"mean_hr_bpm", "min_hr_bpm", "af_burden", "sdnn_ms", "qrs_ms"} < set(nulls(summary))
    assert set(nulls(summary)) == set(summary["not_measured"])
    assert result.episodes["kind"].tolist() == ["noise"]
    page = result.save("out").read_text("utf-8")
    assert "holds no readable ECG" in page
    assert not re.search(r"\d bpm", page)


def test_a_lead_that_has_fallen_off_is_not_the_one_that_is_measured():
    signal = beat_train("N" * 30)[0]
    summary = ecgflow.analyze(ecgflow.Record([0 * signal, signal], FS, ["II", "V5"])).summary
    assert (summary["leads"], summary["usual_beat"]["lead"]) == (["II", "V5"], "V5")
    assert summary["qrs_ms"] == pytest.approx(85, abs=20)


def test_the_start_time_comes_from_wfdb_edf_and_tables():
    signal = beat_train("N" * 12)[0][: 10 * FS]
    header = write_record(Path("a"), signal[:, None], FS, ["II"]).with_suffix(".hea")
    first, rest = header.read_text().split("\n", 1)
    for ending, start in {
        "": None,
        " 0:0:0": None,
        " 9:15:00": datetime.time(9, 15),
        " 23:59:30 01/03/2024": START,
    }.items():
        header.write_text(f"{first}{ending}\n{rest}")
        assert ecgflow.read(header).start == start
    leads = [edfio.EdfSignal(signal.astype(float), FS, label="ECG", physical_dimension="mV")]
    dated = edfio.Edf(
        leads, starttime=START.time(), recording=edfio.Recording(startdate=START.date())
    )
    for edf, start in (
        (dated, START),
        (edfio.Edf(leads, starttime=START.time()), START.time()),
        (edfio.Edf(leads), None),
    ):
        edf.write("a.edf")
        assert ecgflow.read("a.edf").start == start
    stamps = pd.date_range(START, periods=len(signal), freq="4ms")
    pd.DataFrame({"time": stamps, "ECG": signal}).to_csv("a.csv", index=False)
    assert ecgflow.read("a.csv").start == START
    above = "Date of Birth,1950-01-01 00:00\nRecorded Date,2024-03-01 23:59:30 +0100\n"
    above += "Sample Rate,250 hertz\n"
    Path("b.csv").write_text(above + "\n".join(map(str, signal)))
    assert ecgflow.analyze("b.csv").summary["start"] == "2024-03-01T23:59:30.000+01:00"


def test_corrections_change_all_that_follows_from_the_labels(result):
    beats = result.beats
    exemplar = beats.query("exemplar and cluster == 0")["sample"].item()
    labels = dict.fromkeys(beats.query("predicted == 'V'")["sample"], "N")
    labels |= dict.fromkeys(beats["sample"][-4:-1], "S") | {exemplar: "X", beats["sample"][0]: "N"}
    corrected = ecgflow.analyze(eventful(), labels)
    after, summary = corrected.beats, corrected.summary
    assert summary["counts"] == {"N": 129, "S": 6, "V": 0, "F": 0, "Q": 0}
    assert summary["review"] == {"set_by_person": 10, "changed": 8, "removed": 1}
    assert (summary["episodes"]["v_couplet"], summary["episodes"]["s_run"]) == (0, 1)
    assert set(after.query("set_by == 'person'")["sample"]) == set(labels) - {exemplar}
    before = beats[beats["sample"] != exemplar]
    assert (
        after[["model_label", "cluster"]].to_numpy().tolist()
        == before[["predicted", "cluster"]].to_numpy().tolist()
    )
    assert after["exemplar"].sum() == beats["exemplar"].sum()
    corrected.save("out")
    with pytest.raises(ecgflow.EcgflowError, match="holds a reviewed analysis"):
        result.save("out")
    again = ecgflow.analyze(eventful(name="renamed"), "out/corrections.json")
    pd.testing.assert_frame_equal(again.beats, after)


def test_corrections_for_another_recording_or_other_beats_are_refused(result):
    ecgflow.analyze(eventful(), {result.beats["sample"][3]: "V"}).save("out")
    with pytest.raises(
        ecgflow.EcgflowError,
        match=r"json was made for another recording, eventful, and not for other\.",
    ):
        ecgflow.analyze(eventful(seed=5, name="other"), "out/corrections.json")
    content = read_json(file := Path("out/corrections.json"))
    file.write_text(json.dumps(content | {"beats_id": "0" * 64, "beats": 140}))
    with pytest.raises(
        ecgflow.EcgflowError, match=r"other beats of eventful\. It has 140, and 136 are"
    ):
        ecgflow.analyze(eventful(), file)
    with pytest.raises(ecgflow.EcgflowError, match=r"eventful has no beat at the sample\(s\) 7"):
        ecgflow.analyze(eventful(), {7: "V"})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": None}, "is no corrections file"),
        ({"format": 2}, "Upgrade ecgflow"),
        ({"beats_id": 5}, '"beats_id" is missing or damaged'),
        ({"by_beat": {"W": [1]}}, "'W' is none of the labels"),
        ({"by_beat": {"V": 1}}, '"V" is missing or damaged'),
        ({"by_beat": {"V": [1.5]}}, "1.5 is no beat's sample number"),
        ({"by_group": {"V": [1], "S": [1]}}, "sample 1 has two labels"),
        ("sample,label\n", "is no corrections file"),
        pytest.param("[" * 100_000, "is no corrections file", id="deep"),
    ],
)
def test_a_damaged_corrections_file_is_refused_by_name(change, message):
    content = read_json(STORED / "corrections-1.json")
    Path("c.json").write_text(change if isinstance(change, str) else json.dumps(content | change))
    with pytest.raises(ecgflow.EcgflowError, match=f"c.json.*{message}"):
        ecgflow.analyze(eventful(), "c.json")


def test_stored_corrections_still_apply():
    beats = ecgflow.analyze(
        REPOSITORY / "examples/simulated.hea", STORED / "corrections-1.json"
    ).beats
    assert "".join(beats.query("set_by == 'person'")["predicted"]) == "QFQ"


def test_fit_takes_corrected_beats_as_they_are(cli):
    rows = []
    for number in range(4):
        signal = beat_train("NNNNNNNNV" * 3, seed=number)[0]
        path = write_record(Path(f"p{number}"), signal[:, None], FS, ["II"])
        samples = ecgflow.analyze(path).beats["sample"]
        ecgflow.analyze(path, {samples[2]: "F", samples[4]: "F", samples[6]: "X"}).save(
            f"out/{path}"
        )
        rows.append(
            f"{path}.hea,out/{path}/{f'{path}.ecgflow' if number % 2 else 'beats.csv'},{path}"
        )
    Path("list.csv").write_text("\n".join(["path,annotations,subject", *rows]))
    result = cli("fit", "--from=beats", "--data.dataset=list.csv", *SMALL, "--out=run")
    assert result.status == 0, result.err
    assert pd.read_csv("run/split.csv")["label"].value_counts().to_dict() == {
        "N": 84,
        "V": 12,
        "F": 8,
    }

    summary = ecgflow.analyze(eventful(), beats_model=ecgflow.load("run")).summary
    assert (summary["beats"], summary["counts"]["V"]) == (136, 5)
    assert (summary["counts"]["S"], summary["s_burden"], summary["episodes"]["s_run"]) == (
        None,
    ) * 3
    assert summary["not_measured"]["counts.S"] == "The model of beats has no class S."
    assert summary["models"]["beats"]["pretrained"] is False


@pytest.mark.filterwarnings("ignore::ecgflow.EcgflowWarning")
def test_a_run_of_the_first_release_can_classify_the_beats():
    result = ecgflow.analyze(eventful(), beats_model=STORED / "format-1-context" / "run")
    assert result.summary["episodes"]["noise"] == result.summary["episodes"]["pause"] == 1
    assert len(result.beats) == pytest.approx(136, abs=2)
    assert "no class Q" in result.save("out").read_text("utf-8")


def test_own_runs_can_find_fibrillation_and_waves(cli, labelled):
    rows = ["path,label,subject"]
    for number in range(8):
        signal = fibrillating(30, seed=number) if number % 2 else beat_train("N" * 25, seed=number)
        write_record(Path(f"r{number}"), signal[0][:, None], FS, ["II"])
        rows.append(f"r{number}.hea,{'AFIB' if number % 2 else 'sinus'},p{number}")
    Path("list.csv").write_text("\n".join(rows))
    assert (
        cli("fit", "-c", "resnet1d.yaml", "--data.dataset=list.csv", *SMALL, "--out=mine").status
        == 0
    )
    tuning = ["--from=waves", f"--data.dataset={labelled}/waves.csv", "--model.frozen=true"]
    assert cli("fit", *tuning, *SMALL, "--out=shapes").status == 0
    rows = ecgflow.load("mine").predict("r1.hea")
    summary = ecgflow.analyze(
        "r1.hea", af_model="mine", waves_model="shapes", definitions={"af_min_s": 1}
    ).summary
    assert summary["af_s"] == pytest.approx(
        (rows["end_s"] - rows["start_s"])[rows["predicted"] == "AFIB"].sum()
    )
    assert (summary["pr_ms"], summary["qrs_ms"]) == (None, pytest.approx(90, abs=30))


@pytest.mark.parametrize(
    ("role", "run"), [("beats", "af"), ("af", "beats"), ("waves", "af"), ("af", "waves")]
)
def test_a_run_of_another_kind_is_refused(role, run):
    with pytest.raises(ecgflow.EcgflowError, match=f"{run} cannot stand in for the model {role}"):
        ecgflow.analyze(eventful(), **{f"{role}_model": run})


def test_a_long_recordings_page_holds_only_what_it_shows(monkeypatch):
    signal = beat_train(("N" * 30 + "V") * 6)[0]
    monkeypatch.setattr(embedding, "_MOST_VALUES", 1000)
    monkeypatch.setattr("ecgflow.report.recording.page._BROWSED", 2)
    page = (
        ecgflow.analyze(one_lead(np.r_[signal, np.zeros(900 * FS)])).save("out").read_text("utf-8")
    )
    data = json.loads(re.search(r'id="data">(.*?)</script>', page)[1])
    assert 100 < np.diff(data["signal"]["excerpts"]).sum() / FS < 200


def test_other_files_are_not_replaced(result):
    Path("run").mkdir()
    Path("run/report.html").write_text("mine")
    with pytest.raises(ecgflow.EcgflowError, match=r"report\.html exists"):
        result.save("run")
    assert [file.read_text() for file in Path("run").iterdir()] == ["mine"]


def test_the_docs_name_every_definition_column_and_key(result):
    docs = (REPOSITORY / "docs" / "analysis.md").read_text("utf-8")
    for each in fields(Definitions):
        assert f"| `--{each.name.replace('_', '-')}` | {each.default:g} |" in docs
    columns = [name for name in result.beats if not name.startswith("p_")]
    for name in [*EPISODE_KINDS, *columns, *result.episodes, *result.summary]:
        assert f"`{name}`" in docs


def test_the_readme_shows_what_the_command_prints(cli, physionet):
    result = cli("analyze", physionet / "svdb" / "869")
    assert result.status == 0
    assert result.out in (REPOSITORY / "README.md").read_text("utf-8")


def test_a_real_recording_agrees_with_its_annotations(physionet):
    path = physionet / "svdb" / "804"
    summary, marks = ecgflow.analyze(path).summary, wfdb.rdann(str(path), "atr")
    symbols = np.array(marks.symbol)
    times = marks.sample[np.isin(symbols, [*"NSVFQ"])] / 128
    assert summary["mean_hr_bpm"] == pytest.approx(60 / np.diff(times).mean(), rel=0.002)
    assert summary["counts"]["V"] == pytest.approx((symbols == "V").sum(), rel=0.03)


def test_the_pauses_of_a_sick_sinus_node_are_found(physionet):
    path = physionet / "mitdb" / "232"
    marks, pauses = (
        wfdb.rdann(str(path), "atr"),
        ecgflow.analyze(path, definitions={"pause_s": 3.5}).episodes,
    )
    intervals = np.diff(marks.sample[np.isin(marks.symbol, [*"RAj"])]) / 360
    found = pauses.query("kind == 'pause'")["duration_s"].tolist()
    assert found == pytest.approx(intervals[intervals >= 3.5].tolist(), abs=0.05)
