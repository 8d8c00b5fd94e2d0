"""The model inside the package, as a user meets it."""

import io
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb
from helpers import (
    REPOSITORY,
    TWELVE,
    beat_train,
    fibrillating,
    write_record,
)

import ecgflow
from ecgflow.runs.pretrained import BundledRun

KINDS = "NNNNNNSNNNNNNV" * 12
CHANCES = ["p_N", "p_S", "p_V", "p_F"]
FOLDER = BundledRun().path


def recording(fs=250, sign=1):
    signal, beats = beat_train(KINDS, fs)
    return ecgflow.Record(sign * signal[None], fs, ["ECG"]), beats


@pytest.mark.parametrize(("fs", "sign"), [(128, 1), (250, -1), (360, 1), (1000, -1)])
def test_it_finds_and_labels_every_beat_at_any_rate_and_polarity(cli, fs, sign):
    record, beats = recording(fs, sign)
    result = cli("predict", "beats", write_record(Path("one"), record.signal.T, fs, ["ECG"]))
    assert result.status == 0, result.err
    rows = pd.read_csv(io.StringIO(result.out))
    assert "".join(rows["predicted"]) == KINDS
    np.testing.assert_allclose(rows["sample"], beats, atol=0.02 * fs)


def test_the_readmes_first_command_finds_the_simulated_ectopic_beats(cli):
    result = cli("predict", "beats", REPOSITORY / "examples" / "simulated.hea")
    assert "".join(pd.read_csv(io.StringIO(result.out))["predicted"]) == KINDS[:42]


def test_polarity_and_gain_change_no_probability():
    model = ecgflow.load("beats")
    plain, other = (model.predict(recording(sign=sign)[0]) for sign in (1, -3))
    np.testing.assert_allclose(plain[CHANCES], other[CHANCES], atol=1e-3)


def test_a_users_own_run_of_that_name_comes_first(run, cli):
    Path("beats").mkdir()  # A folder of recordings is no run.
    assert ecgflow.load("beats").classes == [*"NSVFQ"]
    shutil.copytree(run, "beats", dirs_exist_ok=True)
    assert ecgflow.load("beats").classes == ["ARR", "CHF", "NSR"]


@pytest.mark.parametrize("command", ["explain", "report", "refit"])
def test_other_commands_say_why_not_and_write_nothing_into_the_package(cli, command):
    before, result = set(FOLDER.rglob("*")), cli(command, "beats")
    assert result.status == 2
    assert "can only predict and test" in result.err
    assert set(FOLDER.rglob("*")) == before


def test_the_first_releases_columns_keep_their_places(cli):
    result = cli("predict", "beats", REPOSITORY / "examples" / "simulated.hea", "--summary=s.csv")
    header = "record,start_s,end_s,predicted,p_N,p_S,p_V,p_F,sample,p_Q,time_s"
    assert result.out.splitlines()[0] == header
    counts = "beats,unreadable,n_N,n_S,n_V,n_F,file,error,n_Q,unreadable_s"
    assert Path("s.csv").read_text().startswith(f"record,status,duration_s,fs,leads,{counts}\n")


@pytest.mark.parametrize("leads", [2, 3, 12])
def test_every_lead_is_used_unless_one_is_named(leads):
    signal, model = recording()[0].signal[0], ecgflow.load("beats")
    others = np.random.default_rng(0).normal(0, 0.003, (leads - 1, len(signal)))
    record = ecgflow.Record(np.vstack([others, signal]), 250, TWELVE[:leads])
    assert "".join(model.predict(record)["predicted"]) == KINDS
    with pytest.warns(ecgflow.EcgflowWarning, match="does not look like an ECG"):
        assert set(model.predict(record, lead="I")["predicted"]) == {"unreadable"}


def test_an_unreadable_stretch_gets_one_row_and_noise_marks(cli):
    record, beats = recording()
    lost = slice(beats[59] + 110, beats[73] + 110)
    record.signal[0, lost] = np.random.default_rng(0).normal(0, 0.4, lost.stop - lost.start)
    path = write_record(Path("one"), record.signal.T, 250, ["ECG"])
    result = cli("predict", "beats", path, "--summary=s.csv", "--wfdb=.")
    assert "has no readable ECG for" in result.err
    rows, edges = pd.read_csv(io.StringIO(result.out)), [lost.start, lost.stop]
    assert rows["predicted"].tolist() == [*KINDS[:60], "unreadable", *KINDS[74:]]
    np.testing.assert_allclose(
        rows.loc[60, ["start_s", "end_s"]].tolist(), np.divide(edges, 250), atol=0.4
    )
    assert rows.loc[60, [*CHANCES, "time_s"]].isna().all()
    summary = pd.read_csv("s.csv").iloc[0]
    assert (summary["status"], summary["beats"]) == ("ok", len(KINDS) - 14)
    assert summary["unreadable_s"] == pytest.approx(np.diff(edges)[0] / 250, abs=0.8)
    marks = wfdb.rdann("one", "ecgflow")
    assert "".join(marks.symbol) == f"{KINDS[:60]}~~{KINDS[74:]}"
    assert marks.subtype[60:62].tolist() == [-1, 0]
    with pytest.warns(ecgflow.EcgflowWarning):
        features = ecgflow.load("beats").embed(path)
    assert np.flatnonzero(np.isnan(features[:, 0])).tolist() == [60]


def labels_of(signal):
    return "".join(
        ecgflow.load("beats").predict(ecgflow.Record(signal[None], 250, ["II"]))["predicted"]
    )


@pytest.mark.parametrize("kinds", ["N" * 30 + "S" * 8 + "N" * 30, "NS" * 40, "NV" * 40])
def test_runs_and_bigeminy_are_labelled(kinds):
    assert labels_of(beat_train(kinds, usual_s=0.9)[0]) == kinds


def test_a_sinus_tachycardia_is_normal():
    rates = np.r_[[0.9] * 6, np.geomspace(0.9, 0.45, 20), [0.45] * 20]
    parts = (beat_train("N" * 5, usual_s=s, seed=n) for n, s in enumerate(rates))
    signal = np.concatenate([own[beats[0] - 55 : beats[4] - 55] for own, beats in parts])
    assert set(labels_of(signal)) == {"N"}


def test_no_beat_in_fibrillation_is_s():
    record = ecgflow.Record(fibrillating(200)[0][None], 250, ["II"])
    rows = ecgflow.load("beats").predict(record)
    assert (set(rows["predicted"]), rows["p_S"].max()) == ({"N"}, 0)
    np.testing.assert_allclose(rows.filter(like="p_").sum(axis=1), 1, atol=1e-5)


def test_a_stretch_has_the_labels_that_the_whole_recording_has_there():
    model, record = ecgflow.load("beats"), recording()[0]
    whole, part = model.predict(record), model.predict(record, start_s=33, end_s=71)
    same = whole[whole["time_s"].between(33, 71)].reset_index(drop=True)
    pd.testing.assert_frame_equal(part, same, atol=0.02)


def awkward(cli, formats, name):
    result = cli("predict", "beats", formats / "awkward" / f"{name}.hea", "--summary=s.csv")
    rows = pd.read_csv(io.StringIO(result.out))
    return rows[rows["predicted"] != "unreadable"], pd.read_csv("s.csv")["status"][0], result.err


@pytest.mark.parametrize("name", ["white-noise", "muscle-noise", "pulse-wave"])
def test_a_signal_that_is_no_ecg_gets_no_beat(cli, formats, name):
    beats, status, message = awkward(cli, formats, name)
    assert (len(beats), status) == (0, "unreadable")
    assert "does not look like an ECG" in message


def test_a_mouse_gets_a_warning_that_names_its_rate(cli, formats):
    beats, status, message = awkward(cli, formats, "mouse")
    assert (len(beats), status) == (0, "unreadable")
    assert re.search(
        r"heart rate of about (5[89]\d|60\d) a minute, which is beyond the human", message
    )


def test_no_beat_is_lost_after_an_early_artefact(cli, formats):
    beats, status, _ = awkward(cli, formats, "early-artefact")
    assert ((beats["time_s"] > 3).sum(), status) == (219, "ok")
    assert len(beats) <= 223


def test_it_scores_on_its_held_out_people_what_its_card_says(cli, physionet):
    tested = BundledRun().read_tally().query("split == 'test' and record.str.startswith('svdb')")
    files = [physionet / record for record in tested["record"].unique()]
    assert cli("predict", "beats", *files, "--out=beats.csv").status == 0
    with pytest.warns(ecgflow.EcgflowWarning, match="not in the test"):
        found = ecgflow.score(physionet / "svdb", "beats.csv")
    assert len(found["records"]) == 7
    card = (REPOSITORY / "docs" / "pretrained.md").read_text("utf-8")
    for name in ("QRS", "N", "S", "V"):
        row = next(line for line in card.splitlines() if re.match(rf"\| {name} \| \d", line))
        stated = float(row.split("|")[5].split()[0])
        assert found["pooled"][name]["f1"] == pytest.approx(stated, abs=2e-3)
