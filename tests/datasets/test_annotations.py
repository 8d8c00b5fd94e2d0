"""A user's own annotations, in every form that a manifest can name."""

import re
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyedflib
import pytest
import wfdb
from cohorts import FS, KINDS, SMALL
from helpers import beat_train, read_json, write_record

import ecgflow

BEATS = {250: "N", 500: "V", 875: "N"}
STRETCHES = ((0.5, 4.0, "AF"), (4.0, 9.5, "sinus"))


@pytest.fixture(autouse=True)
def record(isolated_test):
    return write_record(Path("r"), beat_train("N" * 13)[0][:2500, None], FS, ["II"])


def recording(table, name="marks.csv", path="r", **options):
    if table is not None:
        Path(name).write_bytes(table if isinstance(table, bytes) else table.encode())
    Path("list.csv").write_text(f"path,annotations,subject\n{path},{name},s")
    (found,) = ecgflow.create("dataset", "manifest", path="list.csv", **options).recordings(Path())
    return found


def complaint(*arguments, **options):
    with pytest.raises(ecgflow.EcgflowError) as error:
        recording(*arguments, **options)
    return str(error.value)


@pytest.mark.parametrize(
    "table",
    [
        "sample,label\n250,N\n500,V\n875,N",
        "Time (s);Label\n1,0;N\n2,0;V\n3,5;N",
        "Time (s);Label\r\n1,000;N\r\n2,000;V\r\n3,500;N\r\n".encode("utf-16"),
        "Exported beats\n\nBeat type\tR peak [ms]\nN\t1000\n# checked\nV\t2000\nN\t3500",
        "time,class\nms,\n1000,N\n2000,V\n3500,N",
        "index,timeSec,symbol\n0,3.5,N\n1,1.0,N\n2,2.0,V",
        "Time,Sample #,Type\n0:00.000,1,+\n0:01.000,250,N\n0:02.000,500,V\n0:03.500,875,N",
        "onset,duration,description\n1,0,N\n2,,V\n3.5,0,N\n3.5,0,N",
        "record,start_s,end_s,predicted,sample\nr,0.5,1.5,N,250\nr,1.5,2.5,V,500\nr,3,4,N,875",
        "file,sample,label\nr.hea,250,N\nr,500,V\nr,875,N",
        "time,rhythm,beat\n1,SR,N\n2,SR,V\n3.5,AF,N",
        "r_peak,kind\n250,N\n500,V\n875,N",
    ],
    ids=range(12),
)
def test_points_in_a_table_are_beats(table):
    assert recording(table).beats == BEATS


@pytest.mark.parametrize(
    "table",
    [
        "start_s,end_s,label\n0.5,4,AF\n4,9.5,sinus",
        "Onset (s);Offset (s);Rhythm\n0,5;2;AF\n2;4;AF\n4;9,5;sinus",
        "start_sample,end_sample,label\n125,1000,AF\n1000,2375,sinus",
        "onset,duration,label\n0.5,3.5,AF\n4,5.5,sinus",
        "start,end,label\n0:00.5,0:04,AF\n0:01,0:03,AF\n0:04,0:09.5,sinus",
        "Start [ms],Duration [s],Event\n500,3.5,AF\n4000,5.5,sinus",
        "onset_sample,peak_sample,offset_sample,wave\n125,200,1000,AF\n1000,1100,2375,sinus",
    ],
    ids=range(7),
)
def test_stretches_in_a_table_are_labelled_stretches(table):
    assert recording(table).stretches == STRETCHES


def test_points_can_mark_changes_of_rhythm():
    expected = ((0.5, 4.0, "AF"), (4.0, 10.0, "sinus"))
    assert recording("time,rhythm\n0.5,AF\n4,sinus").stretches == expected
    assert recording("time,label\n0.5,AF\n4,sinus", marks="rhythm").stretches == expected
    both = "time,symbol,rhythm\n0.5,N,AF\n2,V,AF\n4,N,sinus"
    assert recording(both, marks="rhythm").stretches == expected


@pytest.mark.parametrize(("column", "name"), [("Record ID", "r"), ("patient", "s")])
def test_a_shared_table_gives_each_recording_its_own_rows_and_counts_the_others(column, name):
    with pytest.warns(ecgflow.EcgflowWarning, match=r"1 row\(s\) of marks.csv are for no .*: rx"):
        assert recording(f"{column},time,label\n{name},1,N\nrx,2,V").beats == {250: "N"}


def test_a_table_that_several_people_get_whole_is_doubted(labelled):
    Path("m.csv").write_text("time\n1\n2")
    rows = [f"{labelled}/records/p{number},m.csv,{number}" for number in (0, 1)]
    Path("list.csv").write_text("\n".join(["path,annotations,subject", *rows]))
    with pytest.warns(ecgflow.EcgflowWarning, match="2 subjects all get every row of m.csv"):
        assert ecgflow.create("dataset", "manifest", path="list.csv").classes == ["mark"]


def test_a_stretch_without_a_label_is_cut_out_of_another():
    found = recording("start,end,label\n0,9,AF\n2,3,noise\n8,10,noise", labels={"noise": None})
    assert found.stretches == ((0, 2, "AF"), (3, 8, "AF"))


def test_other_headers_no_header_and_workbooks():
    named = {"time": "wann", "label": "was"}
    table = "wann,wer,was\n1000,a,N\n2000,a,V\n3500,a,N"
    assert recording(table, annotation_columns=named, time_unit="ms").beats == BEATS
    assert "annotation_columns" in complaint(table)
    with pytest.warns(ecgflow.EcgflowWarning, match="taken for start, end, label"):
        assert recording("0.5\t4.0\tAF\n4.0\t9.5\tsinus", "marks.txt").stretches == STRETCHES
    book = openpyxl.Workbook()
    for row in [("Sample", "Label"), *BEATS.items()]:
        book.active.append(row)
    book.save("marks.xlsx")
    assert recording(None, "marks.xlsx").beats == BEATS


@pytest.mark.parametrize("cell", ["r.atr", "atr"])
def test_a_wfdb_file_gives_beats_or_rhythms(cell):
    samples, notes = np.array([125, 250, 500, 600, 875, 1000]), ["(AFIB", *[""] * 4, "(N\0"]
    wfdb.wrann("r", "atr", samples, list("+NV~N+"), aux_note=notes)
    assert recording(None, cell).beats == BEATS
    assert recording(None, cell, marks="rhythm").stretches == ((0.5, 4, "AFIB"), (4, 10, "N"))


def test_a_wfdb_file_may_count_at_a_rate_of_its_own():
    wfdb.wrann("r", "fine", np.array([*BEATS]) * 4, [*BEATS.values()], fs=1000)
    assert recording(None, "fine").beats == BEATS


@pytest.mark.parametrize("cell", ["r.edf", "edf"])
def test_an_edf_file_has_its_own_annotations(cell):
    header = pyedflib.highlevel.make_header()
    header["annotations"] = [[at / FS, -1, label] for at, label in BEATS.items()]
    header["annotations"] += [[0, -1, "Recording starts"]]
    header["annotations"] += [[start, end - start, label] for start, end, label in STRETCHES]
    leads = pyedflib.highlevel.make_signal_headers(["II"], "mV", FS, -5, 5)
    pyedflib.highlevel.write_edf("r.edf", ecgflow.read("r.hea").signal.astype(float), leads, header)
    assert recording(None, cell, "r.edf").beats == BEATS
    assert recording(None, cell, "r.edf", marks="rhythm").stretches == STRETCHES


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"labels": "aami"}, ["N", "S", "V", "Q", "odd"]),
        ({"labels": {"L": "N", "odd": None}}, ["N", "A", "E", "/", None]),
        (
            {"labels": {"early": ["A", "E"], "*": "other"}},
            ["other", "early", "early", "other", "other"],
        ),
        ({"labels": "aami", "classes": ["N", "V"]}, ["N", None, "V", None, None]),
    ],
)
def test_labels_are_mapped_grouped_and_chosen(options, expected):
    table = "time,label\n1,L\n2,A\n3,E\n4,/\n5,odd"
    assert list(recording(table, **options).beats.values()) == expected


def test_a_mapping_that_cannot_be_meant_is_noticed():
    with pytest.warns(ecgflow.EcgflowWarning, match="names PVC, which the data lacks. It has N, V"):
        recording("time,label\n1,N\n2,V", labels={"PVC": "V"})
    assert "makes A both S and V" in complaint("", labels={"S": ["A"], "V": ["A"]})
    assert "Did you mean 'aami'" in complaint("", labels="ammi")


@pytest.mark.parametrize(
    ("table", "parts"),
    [
        ("time,label\n1,N\n2,N\n10.5,V\n11,V", ["line 4: 10.5 s is past", "line 5: 11 s is past"]),
        ("start,end,label\n0,12,AF", ["line 2: 12 s is past the recording's end, at 10 s"]),
        ("start,end,label\n0,6,AF\n5,9,N", ["line 3: N at 5 s overlaps AF of line 2"]),
        ("start,end,label\n0,9,AF\n1,2,AF\n3,4,N", ["line 4: N at 3 s overlaps AF of line 2"]),
        ("time,label\n1,N\n1,V", ["line 3: V at 1 s overlaps N of line 2"]),
        ("time,label\n800,N\n5000,V\n9600,N", ["lines 2 to 4", "look like milliseconds"]),
        ("Time (s),label\n200,N\n1200,V\n2400,N", ["look like samples"]),
        ("sample,label\n800,N\n5000,V\n9600,N", ["look like milliseconds"]),
        ("sample,label\n1.1,N\n2.9,V\n4.5,N\n6,N\n9.2,N", ["look like seconds"]),
        ("start,end,label\n0,0.1,AF\n0.1,0.16,N", ["look like minutes"]),
        ("time,sample,label\n1.5,250,N\n3.5,500,V", ["line 3: The time '3.5' is not that of"]),
        ("time,label\n1,N\nsoon,V\n-2,N\n3,", ["line 3: The time", "line 4", "line 5: The label"]),
        (
            "start,end,label\n5,2,AF\n6,,N\n7,x,N",
            ["line 2: It ends before", "3: The end is", "'x'"],
        ),
        ("time,label\n1,5,N", ["line 2: It has more cells"]),
        ("time,label\n", ["has no points for it"]),
        ("file,time,label\nr,1,N\n,2,V", ["row(s) 3: The record is empty"]),
        ("start,till,label\n1,4,AF", ["has a start and no end, but also 'till'"]),
    ],
)
def test_bad_marks_are_listed_by_file_and_row(table, parts):
    message = complaint(table)
    assert all(part in message for part in ["line 2:", "marks.csv", *parts]), message


def test_a_long_list_of_bad_marks_is_cut_and_says_so():
    message = complaint("time,label\n" + "".join(f"{n / 5},N\n" for n in range(1, 75)))
    assert len(re.findall("is past the recording", message)) == 20
    file = re.search(r"and 4 more. All are written to (\S+)", message)[1]
    assert Path(file).read_text("utf-8").count("is past the recording") == 24


def test_a_missing_or_damaged_annotation_file_is_named():
    assert "no annotation file 'r.qrs'" in complaint(None, "r.qrs")
    assert "r.qrs is truncated" in complaint("not annotations", "r.qrs")


def test_beside_labels_the_column_is_used_only_when_asked():
    Path("m.csv").write_text("sample,label\n250,N\n500,V\n875,N")
    Path("list.csv").write_text("path,label,annotations,annotator,subject\nr,AF,m.csv,Kim,s")
    for options, beats in (({}, None), ({"marks": "beats"}, BEATS)):
        dataset = ecgflow.create("dataset", "manifest", path="list.csv", **options)
        assert dataset.recordings(Path())[0].beats == beats


def test_windows_lie_within_their_stretches_and_short_ones_are_counted():
    Path("m.csv").write_text("start,end,label\n0.5,4.6,AF\n5,5.5,VT\n6,9.5,sinus")
    Path("list.csv").write_text("path,annotations,subject\nr,m.csv,s")
    data = ecgflow.ECGDataModule("list.csv", fs=FS, window=500, test_fraction=1.0)
    with pytest.warns(ecgflow.EcgflowWarning, match="1 labelled stretch.es. are shorter"):
        (batch,) = data.test_dataloader()
    assert [data.classes[number] for number in batch.target] == ["AF", "AF", "sinus"]
    signal = ecgflow.read("r").signal[0]
    np.testing.assert_allclose(
        batch.signal[:, 0], [signal[at : at + 500] for at in (125, 625, 1500)]
    )


def test_a_folder_of_records_trains_without_a_manifest(cli, labelled):
    flags = [f"--data.dataset={labelled}/records", r"--data.dataset_options.subject=(p\d)"]
    result = cli("fit", "-c", "resnet1d-beats.yaml", *flags, *SMALL, "--trainer.max_epochs=12")
    assert result.status == 0, result.err
    run = ecgflow.load("runs/resnet1d-beats")
    assert run.metrics["heads"]["softmax"]["macro_f1"] > 0.9
    signal, _ = beat_train(KINDS, FS, 0.8, seed=99)
    called = "".join(run.predict(ecgflow.Record(signal[None], FS, ["II"]))["predicted"])
    assert called == KINDS


def test_folders_of_classes_stay_that_even_with_annotations(labelled):
    for label in ("ill", "well"):
        shutil.copytree(labelled / "records", f"study/{label}/visit-1")
    options = {"subject": r"(p\d)"}
    assert ecgflow.ECGDataModule("study", options).classes == ["ill", "well"]
    assert ecgflow.ECGDataModule("study", options, context=["rr"]).classes == ["N", "S", "V"]


def test_a_class_of_too_few_people_is_left_out_aloud(cli, labelled):
    listing = pd.read_csv(labelled / "beats.csv")
    listing[["path", "annotations"]] = f"{labelled}/" + listing[["path", "annotations"]]
    Path("odd.csv").write_text(Path(listing["annotations"][0]).read_text().replace(";S", ";Q"))
    listing.loc[0, "annotations"] = "odd.csv"
    listing.to_csv("list.csv", index=False)
    result = cli("fit", "-c", "resnet1d-beats.yaml", "--data.dataset=list.csv", *SMALL, "--out=run")
    assert "not used as classes: Q (4). A class needs 3 subjects" in result.err
    assert read_json(Path("run/run.json"))["dataset_options"]["classes"] == ["N", "S", "V"]
    assert cli("test", "run", "--data.dataset=list.csv").status == 0


def test_mitdb_gives_wfdbs_own_beats_and_rhythms(physionet):
    folder = str(physionet / "mitdb")
    marks = wfdb.rdann(f"{folder}/201", "atr")
    beats = ecgflow.create("dataset", "annotated", path=folder, labels="aami").recordings(Path())
    named = {each.name: each for each in beats}
    published = ecgflow.create("dataset", "aami-beats", classes=list("NSVFQ")).recordings(physionet)
    assert all(each.beats == named[each.name].beats for each in published)
    assert named["mitdb/202"].subject == named["mitdb/201"].subject

    data = ecgflow.ECGDataModule("mitdb", {"marks": "rhythm"}, str(physionet), test_fraction=1.0)
    (own,) = (each.stretches for each in data.recordings if each.name == "mitdb/201")
    onsets = [at for at, note in zip(marks.sample, marks.aux_note, strict=True) if "(AFIB" in note]
    assert [round(start * 360) for start, _, label in own if label == "AFIB"] == onsets
