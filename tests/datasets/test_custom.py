"""Manifests, folders of classes and Challenge headers."""

import contextlib
import datetime
import os
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import SCORES_ONLY, read_json, write_record
from hypothesis import given, settings
from hypothesis import strategies as st
from properties import SEEDED, damaged

import ecgflow
from ecgflow.datasets.simulated import simulate

pytestmark = pytest.mark.filterwarnings("error::ecgflow.EcgflowWarning")
LABELS = {"ARR": "NA", "NSR": "gesund \xfc"}
QUICK = ["-c", "resnet1d.yaml", "--trainer.max_epochs=1", "--data.window=256", *SCORES_ONLY]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """Two classes of four people, in three formats."""
    folder, rng = tmp_path_factory.mktemp("own"), np.random.default_rng(0)
    rows = []
    for number in range(8):
        kind, ending = [*LABELS][number % 2], (".hea", ".csv", ".npz")[number % 3]
        path, signal = Path(kind, f"p{number}_a{ending}"), simulate(kind, 20, rng).round(3)
        (folder / kind).mkdir(exist_ok=True)
        if ending == ".hea":
            write_record(folder / path.with_suffix(""), signal, gain=1000)
        elif ending == ".csv":
            np.savetxt(folder / path, signal, "%.3f", ",", header="fs: 250\nII,V1")
        else:
            np.savez(folder / path, signal=signal, fs=250, leads=["II", "V1"])
        rows.append([path.as_posix(), LABELS[kind], f"{number:03}"])
    return folder, rows


@pytest.fixture
def rows(originals, tmp_path):
    shutil.copytree(originals[0], tmp_path / "data")
    return [list(row) for row in originals[1]]


def text_of(rows, header="path,label,subject"):
    return "".join(f"{line}\n" for line in [header, *(",".join(row) for row in rows)] if line)


def saved(content):
    Path("data/m.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return "data/m.csv"


def listed(content, **options):
    path = content if isinstance(content, Path) else saved(content)
    return ecgflow.create("dataset", "manifest", path=str(path), **options).recordings(Path())


def plain(recordings):
    folder = Path("data").absolute()
    return [[r.path.relative_to(folder).as_posix(), r.label, r.subject] for r in recordings]


def test_from_a_spreadsheet_to_predictions(rows, cli, tmp_path, monkeypatch):
    result = cli("fit", *QUICK, "--data.dataset", saved(text_of(rows)), "--out", "run")
    assert result.status == 0, result.err
    assert "another person" not in result.err
    split = pd.read_csv("run/split.csv", dtype=str, keep_default_na=False)
    assert set(zip(split["label"], split["subject"], strict=True)) == {(r[1], r[2]) for r in rows}
    assert read_json(tmp_path / "run/metrics.json")["shared_subjects"] == 0
    predicted = cli("predict", "run", "data")
    assert predicted.status == 0, predicted.err
    assert predicted.out.startswith("record,start_s,end_s,predicted,p_NA,p_gesund \xfc\nARR/p0_a,")

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert cli("test", "../run").out == result.out.partition("\n\nRun folder")[0] + "\n"
    (tmp_path / "data").rename("moved")
    assert "no manifest file" in cli("test", "../run").err
    assert cli("test", "../run", "--data.root", "moved").status == 0


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: "sep=;\n" + text.replace(",", " ; ").replace("\n", ";;\r"),
        lambda text: "Study 7, ward B\nFile,labels of 2024\n\n,,\n" + text + ",,\n# checked\n",
        lambda text: text.replace("path,label,subject", "File name, Diagnosis ,Patient ID"),
        lambda text: text.replace("/", "\\").replace(".hea", "").replace(".npz", ""),
        lambda text: text.replace(",00", ',="00').replace("\n", '"\n').replace('t"', "t"),
        lambda text: text.replace("\xfc", "u\u0308").replace(",0", ",\xa00"),
    ],
    ids=["bom", "utf-16", "semicolons", "title", "other names", "windows", "as text", "unseen"],
)
def test_a_manifest_as_it_is_really_saved(change, rows):
    assert plain(listed(change(text_of(rows)))) == rows


def test_what_is_assumed_is_said(rows):
    with pytest.warns(ecgflow.EcgflowWarning, match="read as cp1252, which gives '\xfc'"):
        assert plain(listed(text_of(rows).encode("cp1252"))) == rows
    with pytest.warns(ecgflow.EcgflowWarning, match="no header"):
        assert plain(listed(text_of(rows, header=""))) == rows
    rows[0][1] = "zdrow\u0105"
    assert plain(listed(text_of(rows).encode("cp1250"), encoding="cp1250")) == rows
    russian = [[path, "\u0430\u0440\u0438\u0442\u043c\u0438\u044f", who] for path, _, who in rows]
    with pytest.warns(ecgflow.EcgflowWarning, match="read as cp1251"):
        assert plain(listed(text_of(russian).encode("cp1251"))) == russian
    rows[0][2] = "1"
    with pytest.warns(ecgflow.EcgflowWarning, match="subjects look alike.*001 and 1"):
        listed(text_of(rows))


def test_a_workbook_gives_what_its_owner_sees(rows, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on this study"])
    sheet = book.create_sheet("Labels")
    for row in [["Cohort"], [], [None, "Path", "Label", "Subject", "start_s"]]:
        sheet.append(row)
    for path, label, subject in rows:
        sheet.append([None, path, label, int(subject), datetime.time(0, 5)])
        sheet.cell(sheet.max_row, 5).number_format = "h:mm"  # What Excel makes of a typed 0:05.
        sheet.cell(sheet.max_row, 4).number_format = "000"
    book.save(path := tmp_path / "data/m.xlsx")
    assert plain(found := listed(path)) == rows
    assert found[0].start_s == 5
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ecgflow.EcgflowError, match=r"Labels, Labels Copy.*dataset_options\.sheet"):
        listed(path)
    assert plain(listed(path, sheet="Labels")) == rows
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ecgflow.EcgflowError, match=r"m\.xlsx is not a readable xlsx"):
        listed(path)


def test_stretches_and_rates_come_from_their_columns(rows, cli):
    np.save("data/bare.npy", simulate("NSR", 20, np.random.default_rng(9)))
    lines = ["bare.npy;NA;x;249,5;0;0:08", "bare.npy;gesund \xfc;x;249,5;8,5;"]
    lines += [";".join(row) + ";;;" for row in rows]
    content = "path;label;subject;fs;start_s;end_s\n;;;Hz;s;s\n" + "\n".join(lines)
    first, second, *_ = listed(content)
    assert (first.name, first.end_s, first.read_options) == ("bare@0-8", 8, {"fs": 249.5})
    assert (second.name, second.start_s, second.end_s) == ("bare@8.5-", 8.5, None)
    assert cli("fit", *QUICK, "--data.dataset=data/m.csv", "--out=run").status == 0
    windows = pd.read_csv("run/split.csv").query("subject == 'x'")["window"]
    starts = [int(window.split(":")[-1]) / 128 for window in windows]
    assert starts == [0, 2, 4, 6, 8.5, 10.5, 12.5, 14.5, 16.5]


def test_all_bad_rows_are_reported_at_once_and_skipped_only_on_request(rows, cli, tmp_path):
    Path("data/cut.csv").write_text("II\n0.1\n0.2\n")
    np.savez("data/other.npz", signal=np.ones(999), fs=250, leads=["V5"])
    bad = {
        "absent.edf,NA,20": "no file 'absent.edf'",
        "cut.csv,NA,21": "Give the rate in Hz with --data.dataset_options.fs",
        "other.npz,NA,22": "no ECG lead 'II'. Its ECG leads are: V5",
        f"{rows[0][0]},,000": "label is empty",
        f"{rows[1][0]},NA,": "subject is empty",
        f"{rows[2][0]},NA,23": "line 4 gives this file to another subject",
        f"{rows[3][0]},#N/A,003": "spreadsheet's error",
        f"{rows[4][0]},NA,004,5": "more cells than the header",
        ",".join(rows[5]): "repeats the file and the times of line 7",
    }
    flags = [*QUICK, "--data.leads=II", "--data.dataset", saved(text_of(rows) + "\n".join(bad))]
    result = cli("fit", *flags)
    assert (result.status, "9 of the 17 entries" in result.err) == (2, True)
    for number, message in enumerate(bad.values(), 10):
        assert message in result.err.partition(f"line {number}: ")[2].splitlines()[0]
    assert not (tmp_path / "runs").exists()
    skipped = cli("fit", *flags, "--data.dataset_options.skip_bad=true", "--out=run")
    assert (skipped.status, "9 of the 17 entries" in skipped.err) == (0, True)
    assert pd.read_csv("run/split.csv")["record"].nunique() == 8


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("path,label,subjet", "no column subject, but has 'subjet'"),
        ("path,kind,subject", "no column label"),
        ("path,class,diagnosis", "the label could be 'class' or 'diagnosis'"),
        ("Datei,Befund,Person", "needs a header.*'Datei'.*dataset_options.columns"),
    ],
)
def test_a_doubtful_header_is_settled_by_naming_the_columns(header, message, rows):
    with pytest.raises(ecgflow.EcgflowError, match=message):
        listed(text_of(rows, header))
    columns = dict(zip(["path", "label", "subject"], header.split(","), strict=True))
    assert plain(listed(text_of(rows, header), columns=columns)) == rows


def test_an_open_quote_does_not_swallow_rows(rows):
    noted = [[*row, '"see' if number == 2 else "ok"] for number, row in enumerate(rows)]
    with pytest.raises(ecgflow.EcgflowError, match=r"line 4: .*open quote"):
        listed(text_of(noted, "path,label,subject,note"))


def test_the_datasets_units_are_for_files_that_state_none(rows):
    options = [r.read_options for r in listed(text_of(rows[:3]), units="uV")]
    assert options == [{}, {"units": "uV"}, {"units": "uV"}]


def test_several_labels(rows):
    rows[0][1] = "NA; LBBB"
    assert [r.labels for r in listed(text_of(rows))[:2]] == [("LBBB", "NA"), ("gesund \xfc",)]
    rows[0][1], rows[1][1] = '"NA, LBBB"', ""
    with pytest.raises(ecgflow.EcgflowError, match="one label or several"):
        listed(text_of(rows))
    found = listed(text_of([*rows, [rows[0][0], "AF", "000"]]), multilabel=True)
    assert [r.labels for r in found[:2]] == [("AF", "LBBB", "NA"), ()]


def test_the_column_split_is_used_and_must_keep_people_apart(rows, cli, tmp_path):
    sides = ["Train"] * 4 + ["validation"] * 2 + ["TEST"] * 2
    rows = [[*row, side] for row, side in zip(rows, sides, strict=True)]
    flags = [*QUICK, "--data.dataset", saved(text_of(rows, "path,label,subject,split"))]
    assert cli("fit", *flags, "--out=run").status == 0
    tested = pd.read_csv("run/split.csv").query("split == 'test'")
    assert set(tested["subject"]) == {6, 7}
    rows[7][2] = "001"
    saved(text_of(rows, "path,label,subject,split"))
    assert "on several sides: 001 (test, train)" in cli("fit", *flags).err
    assert "no score for new patients" in cli("fit", *flags, "--data.split=official").out


@pytest.mark.parametrize("stretch", [slice(None), slice(777, 4100)])
def test_the_same_signal_on_both_sides_is_found_in_any_format(stretch, rows, cli):
    copy = ecgflow.read(f"data/{rows[0][0]}").signal[1, stretch]
    np.savetxt("data/copy.txt", copy * 1000, "%.0f", header="Sampling rate: 250\nECG (uV)")
    rows.append(["copy.txt", "NA", "new"])
    sides = ["train"] * 6 + ["test"] * 3
    rows = [[*row, side] for row, side in zip(rows, sides, strict=True)]
    flags = [*QUICK, "--data.dataset", saved(text_of(rows, "path,label,subject,split"))]
    result = cli("fit", *flags)
    assert result.status == 2
    assert "same signal is in two recordings, 1 time(s): ARR/p0_a and copy" in result.err


def test_without_subjects_files_stay_whole_and_the_score_says_so(rows, cli, tmp_path):
    for dataset in (saved(text_of([row[:2] for row in rows], "path,label")), "data"):
        result = cli("fit", *QUICK, "--data.dataset", dataset, "--out", out := dataset[-3:])
        assert "each file is taken for another person" in result.err
        assert "no score for new patients" in result.out
        assert pd.read_csv(f"{out}/split.csv").groupby("record")["split"].nunique().max() == 1
        metrics = read_json(tmp_path / out / "metrics.json")
        assert (metrics["subjects_known"], metrics["split"]) == (False, "record")


def test_folders_are_classes_and_a_pattern_finds_the_subject(rows):
    Path("data/ARR/.DS_Store").write_bytes(b"\0")
    Path("data/NSR/notes.txt").write_text("Recorded in room 3.")
    dataset = ecgflow.create("dataset", "folders", path="data", subject=r"p(\d+)_")
    found = {(r.name, r.label, r.subject) for r in dataset.recordings(Path())}
    assert found == {(row[0][:-4], row[0][:3], row[2][-1]) for row in rows}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_file_name_in_no_encoding_is_one_record_in_fit_and_predict(rows, cli):
    Path("data", rows[2][0]).rename(os.fsdecode(b"data/ARR/m\xfcller.npz"))
    Path("data/NSR").rename(os.fsdecode(b"data/unauff\xe4llig"))
    result = cli("fit", *QUICK, "--data.dataset=data", "--out=run")
    assert result.status == 0, result.err
    assert ecgflow.load("run").classes == ["ARR", r"unauff\xe4llig"]
    assert r"ARR/m\xfcller" in set(pd.read_csv("run/split.csv")["record"])
    assert "\nARR/m\\xfcller," in cli("predict", "run", "data", "--summary=s.csv").out
    assert r"data/ARR/m\xfcller.npz" in set(pd.read_csv("s.csv")["file"])


def test_unreadable_windows_are_left_out_and_counted(rows, cli):
    signal = simulate("NSR", 20, np.random.default_rng(9))
    signal[100:104], signal[1100:1200], signal[2000:2500] = np.nan, np.nan, 0.3
    np.savez("data/gappy.npz", signal=signal, fs=250)
    manifest = saved(text_of([*rows, ["gappy.npz", "NA", "x"]]))
    result = cli("fit", *QUICK, "--data.dataset", manifest, "--out=run")
    assert "2 window(s) are left out" in result.err
    assert len(pd.read_csv("run/split.csv").query("subject == 'x'")) == 8


def test_challenge_headers_supply_labels(formats, tmp_path):
    for name, codes in {"a": "426177001, 164889003", "b": "164889003", "c": "1"}.items():
        shutil.copytree(formats, tmp_path / "data" / name, ignore=lambda _, names: [
            each for each in names if not each.startswith("E07500")
        ], copy_function=shutil.copyfile)  # fmt: skip
        header = tmp_path / "data" / name / "E07500.hea"
        header.parent.chmod(0o755)
        if name != "a":
            header.write_text(header.read_text().replace("67741000119109,426177001", codes))
    options = {"path": "data", "subject": r"^\w"}
    classes = {"brady": [426177001], "AF": [164889003, 164890007]}
    named = ecgflow.create("dataset", "challenge", classes=classes, **options)
    assert [r.labels for r in named.recordings(Path())] == [("brady",), ("AF",), ()]
    every = ecgflow.create("dataset", "challenge", min_count=1, **options)
    assert every.recordings(Path())[0].labels == ("426177001", "67741000119109")
    found = listed("path,subject\na/E07500.mat,1\nb/E07500,2\n")
    assert [r.labels for r in found] == [("426177001", "67741000119109"), ("164889003",)]


GOOD = b"path,label,subject,split,fs,start_s,end_s\nARR/p0_a,A,01,train,250,0,9.5\n"
GOOD += b'ARR/p0_a.hea,"B",01,train,,10,\nARR/p2_a.npz,NA,007,test,,,\n'


@pytest.mark.slow
@settings(SEEDED, max_examples=1000)
@given(damaged([GOOD, GOOD.replace(b",", b";"), GOOD[42:]]), st.booleans())
def test_any_input_gives_recordings_or_our_own_error(rows, content, skip_bad):
    with contextlib.suppress(ecgflow.EcgflowError), warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", ecgflow.EcgflowWarning)
        recordings = listed(content, skip_bad=skip_bad)
        assert len({recording.name for recording in recordings}) == len(recordings) > 0
        assert all(recording.path.is_file() for recording in recordings)


NAMES = st.text("aN07 ,=\"'-\xfc#", min_size=1).filter(lambda text: text == text.strip())


@settings(SEEDED, max_examples=150)
@given(st.lists(NAMES, min_size=4, max_size=4), st.sampled_from(",;\t"), st.booleans())
def test_any_label_and_subject_stay_as_they_are(rows, names, delimiter, in_utf_16):
    names = [name.replace('="', "=") for name in names]  # That form is Excel's for plain text.
    expected = [[rows[n][0], names[n], names[n + 2]] for n in range(2)]
    text = pd.DataFrame(expected, columns=["path", "label", "subject"]).to_csv(
        sep=delimiter, index=False
    )
    with warnings.catch_warnings(action="ignore"):  # Of lookalikes.
        found = listed(text.encode("utf-16" if in_utf_16 else "utf-8"), multilabel=False)
    assert plain(found) == expected
