"""A manifest's times under other names, its unused columns, and long lists of its faults."""

import re
from pathlib import Path

import pandas as pd
import pytest
import wfdb
from helpers import beat_train, write_record

import ecgflow
from ecgflow.datasets.annotations.signal_files import wfdb_marks
from ecgflow.inference.annotations import _note, write_marks
from ecgflow.utils.tables import read_table, write_table

pytestmark = pytest.mark.filterwarnings("error::ecgflow.EcgflowWarning")


def listed(header, *rows, **options):
    write_record(Path("r"), beat_train("N" * 40)[0][:, None], 250, ["II"])
    Path("list.csv").write_text(
        "\n".join([f"path,label,subject,{header}", *(f"r,a,p,{row}" for row in rows)])
    )
    recordings = ecgflow.create("dataset", "manifest", path="list.csv", **options).recordings(
        Path()
    )
    return [(each.start_s, each.end_s) for each in recordings]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        *(
            (names, "6,12")
            for names in (
                "onset,offset",
                "start_time,end_time",
                "From,To",
                "t0,t1",
                "Begin (s),Stop (s)",
                "segmentStart,segmentEnd",
                "start,stop",
                "tstart,tend",
            )
        ),
        ("Start Time,End Time", "00:00:06,00:00:12"),
        ("onset,duration", "6,6"),
        ("start_s,length_ms", "6,6000"),
        ("start_ms,end_ms", "6000,12000"),
        ("onset (min),offset (min)", "0.1,0.2"),
        ("start_sample,end_sample", "1500,3000"),
        ("start_idx,end_idx", "1500,3000"),
    ],
)
def test_the_usual_names_of_a_stretch(header, row):
    assert listed(header, row) == [pytest.approx((6, 12))]


@pytest.mark.parametrize(
    ("header", "row", "kind"),
    [
        ("onset", "6", "a time"),
        ("start_time,end_time", "14:30:00,14:30:30", "a time"),
        ("start_time,end_time", "2024-03-01 09:00,2024-03-01 09:30", "a time"),
        ("af_start,af_stop", "6,12", "a time"),
        ("Timestamp", "6", "a time"),
        ("Patient No.", "7", "a subject"),
        ("MRN", "7", "a subject"),
        ("strat_fold", "3", "a split"),
        ("is_test", "1", "a split"),
    ],
)
def test_an_unused_column_that_could_matter_is_warned_of(header, row, kind):
    with pytest.warns(
        ecgflow.EcgflowWarning, match=f"looks like {kind}, and is not used"
    ) as caught:
        assert listed(header, row) == [(0, None)]
    assert repr(header.split(",")[0]) in str(caught.pop(ecgflow.EcgflowWarning).message)


def test_other_columns_and_those_that_were_declined_are_not_warned_of():
    assert listed("patient_age,device,duration", "61,x,30") == [(0, None)]
    assert listed("onset,offset", "6,12", columns={"start_s": None, "end_s": None}) == [(0, None)]


def test_twenty_bad_rows_are_shown_and_all_are_written():
    with pytest.raises(ecgflow.EcgflowError, match="50 of the 50 entries") as caught:
        listed("fs", *(f"x{n}" for n in range(50)))
    shown, file = re.fullmatch(
        r"(?s)(.*)and 30 more. All are written to (\S+).*", str(caught.value)
    ).groups()
    assert re.findall(r"line (\d+):", shown) == [str(n) for n in range(2, 22)]
    assert re.findall(r"line (\d+):", Path(file).read_text("utf-8")) == [
        str(n) for n in range(2, 52)
    ]


def test_a_spreadsheet_is_told_of_utf8_only_where_it_matters(cli):
    for name, mark in {"Miller": b"", "Müller": b"\xef\xbb\xbf"}.items():
        write_table(path := Path("t.csv"), pd.DataFrame({"record": [name]}))
        assert path.read_bytes() == mark + f"record\n{name}\n".encode()
        assert read_table(path)["record"].tolist() == [name]
    Path("Müller.csv").write_text("\n".join(["II", *map(str, beat_train("N" * 12)[0])]))
    for _ in range(2):  # The second time, they are known as its own.
        assert (
            cli(
                "predict", "beats", "Müller.csv", "--fs=250", "--out=p.csv", "--summary=s.csv"
            ).status
            == 0
        )
        assert cli("analyze", "Müller.csv", "--fs=250").status == 0
    for file in ("p.csv", "s.csv", "analysis/recordings.csv"):
        assert Path(file).read_text("utf-8").startswith("\ufeffrecord,")
    assert ecgflow.score("p.csv", "p.csv", start_s=0)["pooled"]["N"]["f1"] == 1


def test_wfdb_notes_keep_their_names():
    names = ["Müller", "Фибрилляция", "я" * 200]
    write_marks(Path("r"), [1, 2, 3], [("+", _note(f"({name}")) for name in names], 250)
    assert wfdb.rdann("r", "ecgflow").aux_note[0] == "(Müller"
    labels = wfdb_marks(Path("r.ecgflow"), Path("r"), 250, 10).stretches["label"]
    assert labels.tolist() == [*names[:2], "я" * 126]
