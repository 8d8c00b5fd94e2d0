"""Beats, the four-class cohort and ECGData.mat."""

import io
import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import scipy.io
import wfdb
from helpers import SCORES_ONLY, all_windows, read_json, snapshot

import ecgflow
from ecgflow.config.experiment import parse_experiment
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.datasets.databases import subject_of
from ecgflow.preprocessing.windows import WindowSettings

BEATS = {"fs": 360, "window": 865, "leads": "main"}
SMALL_BEAT_MODEL = [
    *("-c", "vgg16-beats.yaml", "--model.backbone=oznet", "--model.weights=null"),
    *("--data.pipeline.image.size=19", "--data.windows_per_class=null", "--trainer.max_epochs=1"),
    *SCORES_ONLY,
]


@pytest.mark.slow
def test_the_real_beat_sets_have_the_published_counts(physionet):
    data = ECGDataModule("mitdb-beats", root=str(physionet), **BEATS)
    table = data.store.table
    counts = {"N": 49_730, "L": 8_065, "R": 7_250, "PB": 7_016, "V": 7_117}
    assert table["label"].value_counts().to_dict() == counts
    assert table.groupby("label")["subject"].nunique()[["L", "R", "PB"]].tolist() == [4, 6, 4]
    assert set(table.loc[table["lead"] != "MLII", "record"]) == {"mitdb/102", "mitdb/104"}
    row = table.query("record == 'mitdb/114' and label == 'V'").iloc[0]
    expected = wfdb.rdrecord(physionet / "mitdb/114").p_signal[row.start - 432 : row.start + 433, 1]
    found = data.store.values.read_with_context([row.name])[0]
    np.testing.assert_allclose(found[0, 0], expected, atol=1e-6)

    for seed in range(20):
        windows = data.split_windows(ECGDataModule(seed=seed).plan)
        assert windows.groupby("split")["label"].nunique().tolist() == [5, 5, 5]
        # No side is left with only the 86 R beats of record 207.
        assert windows.value_counts(["split", "label"])[:, "R"].min() > 86
        assert windows.groupby("subject")["split"].nunique().max() == 1


def test_the_real_aami_split_has_the_published_counts(physionet):
    counts = {"train": Counter(), "test": Counter()}
    for recording in ecgflow.create("dataset", "aami-beats").recordings(physionet):
        counts[recording.split].update(filter(None, recording.beats.values()))
    assert counts["train"] == {"N": 45_866, "S": 944, "V": 3_788, "F": 415}
    assert counts["test"] == {"N": 44_259, "S": 1_837, "V": 3_221, "F": 388}


def test_the_real_four_class_cohort_has_one_rate_and_length(physionet):
    data = parse_experiment(["cnn1d-rf.yaml"], [f"--data.root={physionet}"]).data
    with pytest.warns(ecgflow.EcgflowWarning, match="ST comes from stdb alone"):
        windows = data.windows
    listed = {
        label: (physionet / database / "RECORDS").read_text().split()
        for label, database in {"NSR": "nsrdb", "SV": "svdb", "ST": "stdb", "MI": "ptbdb"}.items()
    }
    listed["MI"] = {
        name.split("/")[0]
        for name in listed["MI"]
        if "Myocardial infarction" in (physionet / "ptbdb" / f"{name}.hea").read_text()
    }
    people = windows.groupby("label")["subject"].nunique().to_dict()
    assert people == {label: len(names) for label, names in listed.items()}
    assert set(windows.loc[windows["label"] == "MI", "lead"]) == {"ii"}


def test_records_of_one_patient_are_one_subject(databases):
    cohort = ecgflow.create("dataset", "nsr-sv-st-mi", ltstdb=False).recordings(databases)
    infarctions = [recording.subject for recording in cohort if recording.label == "MI"]
    assert infarctions == [f"ptbdb/patient00{number}" for number in (1, 1, 2, 3)]
    assert subject_of("ltstdb", "s30731") == subject_of("ltstdb", "s30732")
    assert subject_of("ltstdb", "s30731") != subject_of("ltstdb", "s30741")


@pytest.mark.parametrize("fs", [128, 250, 360, 1000])
def test_a_beat_is_in_the_middle_of_its_window_at_any_rate(fs):
    beats = np.rint(np.array([0.1, 2, 5.5, 9.9]) * fs).astype(int)
    bumps = np.exp(-(((np.arange(10 * fs)[:, None] - beats) / (0.03 * fs)) ** 2)).sum(1)
    record = ecgflow.Record(bumps[None], fs, ["II"])
    whole = all_windows(record, WindowSettings(360, 865), beats=beats)
    padded = all_windows(record, WindowSettings(360, 865, pad=True), beats=beats)
    assert (whole.beats.tolist(), padded.beats.tolist()) == ([*beats[1:3]], [*beats])
    assert padded.signals.argmax(2).ravel().tolist() == [432] * 4


def test_without_resampling_a_short_record_keeps_its_samples_and_is_padded():
    record = ecgflow.Record(np.arange(6.0)[None], 1000, ["II"])
    windows = all_windows(record, WindowSettings(128, 8, resample=False, pad=True))
    assert windows.signals.ravel().tolist() == [0, 1, 2, 3, 4, 5, 5, 5]


def test_the_official_split_is_kept_and_its_shared_person_is_reported(cli, databases, tmp_path):
    flags = ["--data.dataset=aami-beats", "--data.dataset_options=null", "--data.split=official"]
    result = cli("fit", *SMALL_BEAT_MODEL, *flags, f"--data.root={databases}", "--out=run")
    assert "official split: 1 of those subjects trained it" in result.out, result.err
    split = pd.read_csv(tmp_path / "run" / "split.csv")
    assert set(split.query("split == 'test'")["record"]) == {"mitdb/100", "mitdb/103", "mitdb/202"}
    assert split.groupby("record")["split"].nunique().max() == 1


def test_folds_of_an_official_split_never_touch_its_test(databases):
    options = {"root": str(databases), "split": "official", "folds": 2, **BEATS}
    folds = [ECGDataModule("aami-beats", fold=fold, val_fraction=0, **options) for fold in (1, 2)]
    tested = [record for data in folds for record in set(data.windows_in("test")["record"])]
    assert sorted(tested) == [f"mitdb/{number}" for number in (101, 106, 108, 201)]
    assert set(folds[0].windows["record"]) == set(tested)


@pytest.fixture(scope="module")
def beat_run(cli, databases, tmp_path_factory):
    folder = tmp_path_factory.mktemp("beats") / "run"
    result = cli("fit", *SMALL_BEAT_MODEL, f"--data.root={databases}", "--out", folder)
    assert result.status == 0, result.err
    return folder


def test_predicting_annotated_beats_repeats_the_test(cli, beat_run, databases):
    tested = pd.read_csv(beat_run / "predictions.csv")
    tested = tested[tested["record"] == tested["record"][0]]
    result = cli("predict", beat_run, databases / f"{tested['record'][0]}.hea", "--annotations=atr")
    predicted = pd.read_csv(io.StringIO(result.out)).set_index("sample")
    samples = tested["window"].str.rpartition(":")[2].astype(int)
    expected = tested.filter(like="p_")
    np.testing.assert_allclose(predicted.loc[samples].filter(like="p_"), expected, atol=1e-5)
    assert 1 not in predicted.index
    wrong = cli("predict", beat_run, databases / "mitdb/100", "--annotations=hea")
    assert "not a WFDB annotation file" in wrong.err


def test_another_database_is_resampled_and_lead_matched(cli, beat_run, tmp_path):
    before = snapshot(beat_run)
    (tmp_path / "other.yaml").write_text("data: {dataset: aha-ludb-beats, fs: 500}")
    result = cli("test", beat_run, "--config", "other.yaml", "--out", "external")
    assert "none of those subjects was seen in training" in result.out, result.err
    assert "warning" not in result.err
    table = pd.read_csv(tmp_path / "external" / "predictions.csv")
    signals = set(table["window"].str.rpartition(":")[0] + "=" + table["label"])
    assert signals == {"ludb/data/1:ii=N", "ludb/data/2:ii=N", "ahadb/0201:ECG1=V"}
    assert read_json(tmp_path / "external" / "metrics.json")["split"] == "external"
    assert snapshot(beat_run) == before


def test_other_data_with_training_subjects_gets_a_warning(cli, beat_run):
    result = cli("test", beat_run, "--data.dataset_options.set", "II")
    assert "warning: 5 of the 6 subjects were in the run's training" in result.err
    assert "no score for new patients" in result.out


def test_another_lead_is_tested_on_the_held_out_people(cli, beat_run, tmp_path):
    assert cli("test", beat_run, "--data.leads=V5", "--out=v5").status == 0
    own, other = (pd.read_csv(run / "predictions.csv") for run in (beat_run, tmp_path / "v5"))
    assert other["window"].equals(own["window"].str.replace("MLII", "V5"))


def test_a_training_record_under_another_name_is_recognised(cli, beat_run, databases):
    trained = pd.read_csv(beat_run / "split.csv").query("split == 'train'")["record"].iloc[0]

    @ecgflow.register("dataset", "renamed")
    class Renamed:
        classes = ("V", "N")

        def recordings(self, root):
            beats = {2000: "N", 3000: "V"}
            return [ecgflow.Recording(path=root / trained, name="x", subject="x", beats=beats)]

    assert "1 of the 1 subjects were in" in cli("test", beat_run, "--data.dataset=renamed").err


def test_the_same_beats_can_be_tested_at_another_length(cli, beat_run, tmp_path):
    own = pd.read_csv(beat_run / "predictions.csv").set_index("window").filter(like="p_")
    for seconds, same in ((865 / 360, True), (2.0, False)):
        assert cli("test", beat_run, "--window", seconds, "--out", same).status == 0
        table = pd.read_csv(tmp_path / str(same) / "predictions.csv").set_index("window")
        assert table.index.equals(own.index)
        assert np.allclose(table.filter(like="p_"), own, atol=1e-7, rtol=0) == same
        assert read_json(tmp_path / str(same) / "metrics.json")["window_s"] == seconds


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--data.dataset=aami-beats"], "has the class(es) S, F"),
        (["--data.leads=[V5, MLII]"], "reads 1 lead(s)"),
        (["--data.dataset=aha-ludb-beats", "--data.leads=V5"], "has no ECG lead 'V5'"),
        (["--window=865"], "--window is in seconds"),
        (["--data.split=official"], "has no official test split"),
        (["--data.split=subject"], "can only be official"),
        (["--data.fs=128"], "Unknown flag '--data.fs'"),
        (["--data.windows_per_class=many"], "windows_per_class must be"),
    ],
)
def test_other_data_that_does_not_fit_is_refused(cli, beat_run, flags, message):
    result = cli("test", beat_run, *flags)
    assert result.status == 2
    assert message in result.err


def test_a_missing_annotation_file_is_named(databases, tmp_path):
    shutil.copytree(databases / "mitdb", tmp_path / "mitdb")
    (tmp_path / "mitdb" / "103.atr").unlink()
    with pytest.raises(ecgflow.EcgflowError, match=r"lacks the annotation file\(s\) 103\.atr"):
        ecgflow.create("dataset", "mitdb-beats").recordings(tmp_path)


def write_ecgdata(path, rows=12):
    signals = np.random.default_rng(0).normal(size=(rows, 1024))
    labels = np.array([["ARR"], ["CHF"], ["NSR"]] * 4, dtype=object)
    scipy.io.savemat(path, {"ECGData": {"Data": signals, "Labels": labels}})
    return signals


def test_ecgdata_gives_its_rows_and_is_split_by_row_alone(cli, quick, tmp_path):
    signals = write_ecgdata(tmp_path / "ECGData.mat")
    rows = ecgflow.create("dataset", "ecgdata-mat").recordings(tmp_path)
    assert [row.label for row in rows] == ["ARR", "CHF", "NSR"] * 4
    np.testing.assert_allclose(ecgflow.read(rows[7].path).signal[0], signals[7], atol=1e-5)

    fit = ["fit", "-c", quick, "--data.dataset=ecgdata-mat", "--data.dataset_options=null"]
    fit += ["--data.root", tmp_path]
    assert "cannot be split by subject" in cli(*fit).err
    assert "who the records are from is unknown" in cli(*fit, "--data.split=record").out


def test_a_wrong_ecgdata_file_is_named(tmp_path):
    dataset, file = ecgflow.create("dataset", "ecgdata-mat"), tmp_path / "ECGData.mat"
    for write, message in (
        (lambda: None, "There is no file"),
        (lambda: file.write_text("text"), "not a MATLAB file"),
        (lambda: scipy.io.savemat(file, {"val": np.ones(3)}), "must hold a struct ECGData"),
        (lambda: write_ecgdata(file, rows=11), "has 12 labels"),
    ):
        write()
        with pytest.raises(ecgflow.EcgflowError, match=message):
            dataset.recordings(tmp_path)
