"""Files as recorders and laboratory programs really write them."""

import gzip
import json
import re
import shutil
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyedflib
import pytest
import savers
from savers import FS, LEADS, SIGNAL, STEPS, TIMES, saved

import ecgflow
from ecgflow.io.edf_reader import edf_annotations
from ecgflow.io.folders import recordings_in
from ecgflow.io.reading import Readers

pytestmark = pytest.mark.filterwarnings("error::ecgflow.EcgflowWarning")
LEAD = SIGNAL[:, 0]


def assert_signal(record, expected, fs=FS):
    assert record.fs == fs
    np.testing.assert_allclose(record.signal, np.atleast_2d(expected), atol=2e-6)


def stamped(times, name="time", above="", digits=6):
    rows = (
        f"{time:.{digits}f},{value}"
        for time, value in zip(times, np.resize(LEAD, len(times)), strict=True)
    )
    Path("r.csv").write_text("\n".join([f"{above}{name},II", *rows]))
    return "r.csv"


def arrival_times(fs, packet, within_s=1e-4, jitter_s=0.01, rows=5000):
    rng, numbers = np.random.default_rng(0), np.arange(rows)
    sent = (numbers // packet + 1) * packet / fs + rng.exponential(jitter_s, rows)[
        numbers // packet
    ]
    steps = within_s * rng.uniform(0.7, 1.3, rows)
    return 1.7e9 + np.maximum.accumulate(
        sent + steps.cumsum() - steps.cumsum()[numbers // packet * packet]
    )


@pytest.mark.parametrize(
    ("fs", "packet", "options"),
    [
        (130, 73, {}),
        (250, 120, {}),
        (500, 10, {"jitter_s": 0.002}),
        (200, 2, {"jitter_s": 5e-4}),
        (128, 256, {"jitter_s": 0.05}),
        (100, 25, {"within_s": 0.005, "jitter_s": 0.002}),
    ],
)
@pytest.mark.parametrize("form", [("time", 1, 6), ("timestamp", 1000, 0), ("t (ms)", 1000, 2)])
def test_times_of_arrival_give_the_rate_of_the_count(fs, packet, options, form):
    name, factor, digits = form
    file = stamped(factor * arrival_times(fs, packet, **options), name, digits=digits)
    record = ecgflow.read(file)
    assert_signal(record, LEAD, pytest.approx(fs, rel=0.005))
    assert_signal(ecgflow.read(file, fs=fs), LEAD, fs)
    with pytest.raises(ecgflow.EcgflowError, match="Correct one"):
        ecgflow.read(file, fs=3 * fs)


def test_a_late_packet_is_no_gap_and_a_lost_one_is():
    times = arrival_times(250, 50)
    late = slice(1000, 1150)
    times[late] = times[1150] - 1e-4 * np.arange(150, 0, -1)
    record = ecgflow.read(stamped(np.delete(times, np.s_[3000:3100])))
    assert record.fs == 250
    assert np.flatnonzero(np.isnan(record.signal[0])).tolist() == list(range(3000, 3100))


def test_a_recorder_that_rests_between_strips_keeps_its_gaps():
    record = ecgflow.read(stamped(TIMES + 20 * (TIMES // 4)))
    assert (record.fs, np.isnan(record.signal).sum()) == (FS, 4 * 20 * FS)


def test_bursts_that_give_no_one_rate_are_refused():
    times = np.arange(3000) * 1e-4 + 9 * (np.arange(3000) // 300)
    with pytest.raises(ecgflow.EcgflowError, match=r"in bursts.*--fs"):
        ecgflow.read(stamped(times, "time (s)"))


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        *(
            ("Ii (M V)", 1),
            ("Ii (U V)", 1000),
            ("II [µ V]", 1000),
            ("ii_u_v", 1000),
            ("Ii U V", 1000),
        ),
        *(("II..uV.", 1000), ("II.V", 0.001), ("II (micro volts)", 1000), ("II - uV", 1000)),
        *(
            (f"II (V)\ns,{dash}", 0.001)
            for dash in ("-", "--", "", "n/a", "[-]", "?", "\N{EM DASH}")
        ),
    ],
)
def test_a_unit_is_not_lost(header, factor):
    rows = (f"{time},{factor * value:.9f}" for time, value in zip(TIMES, LEAD, strict=True))
    Path("r.csv").write_text("\n".join([f"Time (S),{header}", *rows]), "utf-8")
    assert_signal(ecgflow.read("r.csv", leads="II"), LEAD)


def test_a_row_of_dashes_is_no_header_beside_a_column_of_notes():
    Path("r.csv").write_text(
        "time,II (V),notes\ns,-,free text\n0,0.001,a\n0.004,0.002,b\n0.008,0,c\n"
    )
    assert_signal(ecgflow.read("r.csv", leads="II"), [1, 2, 0])


def test_two_units_for_one_column_are_refused():
    Path("r.csv").write_text("time,II (V)\ns,mV\n0,1\n0.004,2\n0.008,1\n")
    with pytest.raises(ecgflow.EcgflowError, match=r"II \(V\) above the unit mV"):
        ecgflow.read("r.csv")


def labchart_block(values, start_s, unit="mV", interval=0.004, title="ECG"):
    days = (
        "" if start_s is None else f"ExcelDateTime=\t{45306.5 + start_s / 86400:.16e}\t15/01/2024\n"
    )
    head = f"Interval=\t{interval} s\n{days}TimeFormat=\tStartOfBlock\n"
    head += f"ChannelTitle=\t{title}\nRange=\t10.000 {unit}\n"
    return head + "".join(f"{n * interval:.3f}\t{value:.7f}\n" for n, value in enumerate(values))


@pytest.mark.parametrize("mark", ".,")
def test_labchart_blocks_keep_their_times_and_units(mark, monkeypatch):
    monkeypatch.setattr("ecgflow.io.tables.text._BLOCK_CHARACTERS", 1000)
    blocks = [(LEAD[:1000], 0, "mV"), (LEAD[1000:3000] / 1000, 6, "V"), (LEAD[3000:], 14, "mV")]
    Path("r.txt").write_text("".join(labchart_block(*each) for each in blocks).replace(".", mark))
    assert_signal(record := ecgflow.read("r.txt"), np.insert(LEAD, [1000] * 2 * FS, np.nan))
    assert record.start == datetime(2024, 1, 15, 12)


def test_labchart_blocks_that_cannot_be_joined_say_so():
    first = labchart_block(LEAD[:500], None)
    Path("r.txt").write_text(first * 2)
    with pytest.warns(ecgflow.EcgflowWarning, match="how long the recording rested"):
        assert np.isnan(ecgflow.read("r.txt").signal).sum() == FS
    for other, message in {
        labchart_block(LEAD, None, interval=0.002): "differ in their channels or their rate",
        first.replace("0.008\t", "0.008\tx"): "Line 511 of",
    }.items():
        Path("r.txt").write_text(first + other)
        with pytest.raises(ecgflow.EcgflowError, match=message):
            ecgflow.read("r.txt")


@pytest.mark.parametrize(
    ("device", "sensor", "bits", "range_mv"),
    [
        ("bitalino_rev", "ECG", [4, 1, 10, 10], 3),
        ("bitalino", "ECGBIT", [4, 1, 10, 6], 3),
        ("biosignalsplux", "ECG", [16, 16], 3000 / 1019),
        ("other", "ECG", [16, 16], None),
    ],
)
def test_opensignals_counts_become_millivolts_where_the_device_is_known(
    device, sensor, bits, range_mv
):
    about = {"device": device, "sensor": ["EDA", sensor], "label": ["A1", "A2"], "resolution": bits}
    about |= {"column": ["nSeq", "I1", "A1", "A2"], "sampling rate": FS}
    counts = np.rint((LEAD / 4 + 0.5) * 2 ** bits[-1]).astype(int)
    head = f"# OpenSignals Text File Format\n# {json.dumps({'00:00': about})}\n# EndOfHeader\n"
    Path("r.txt").write_text(
        head + "".join(f"{n % 16}\t0\t{n}\t{c}\t\n" for n, c in enumerate(counts))
    )
    if range_mv:
        assert_signal(ecgflow.read("r.txt"), (counts / 2 ** bits[-1] - 0.5) * range_mv)
    else:
        with pytest.raises(ecgflow.EcgflowError, match="uncalibrated ECG, give --units"):
            ecgflow.read("r.txt")


def test_a_challenges_header_gives_its_start(tmp_path):
    starts = [ecgflow.read(saved(f"cinc-{year}.hea", tmp_path)[0]).start for year in (2017, 2021)]
    assert starts == [datetime(2015, 3, 21, 8, 14, 40), datetime(2021, 3, 23, 20, 20, 47)]


def changed_edf(change, name="plain.edf"):
    path = saved(name, Path())[0]
    content = path.read_bytes()
    size = int(content[184:192])
    header = change(content[:size])
    assert len(header) == size
    assert header != content[:size]
    path.write_bytes(header + content[size:])
    return path


@pytest.mark.parametrize(
    "change",
    [
        lambda header: header.replace(b"10000   ", b"10000,00").replace(b"-10000  ", b"-10000,0"),
        lambda header: header[:244] + b"1,000000" + header[252:],
        lambda header: header.replace(b"2000   ", b"2000.0 ").replace(b"250     ", b"   250.0"),
        lambda header: re.sub(b"  +", lambda spaces: b"\0" * len(spaces[0]), header),
        lambda header: header.replace(b"uV ", "µV".encode()),
        lambda header: header.replace(b"uV", "µV".encode("latin-1")),
        lambda header: header[:236] + b"-1      " + header[244:],
        lambda header: header[:168] + b"00.00.00xx.xx.xx" + header[184:],
    ],
)
@pytest.mark.parametrize("name", ["plain.edf", "plus.bdf"])
def test_an_edf_header_may_bend_the_standard(change, name):
    assert_signal(ecgflow.read(changed_edf(change, name)), SIGNAL.T)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_an_edf_label_keeps_its_accents(encoding):
    label = "Dérivation II".encode(encoding).ljust(16)
    path = changed_edf(lambda header: header.replace(b"II".ljust(16), label))
    assert ecgflow.read(path, leads="II").leads == ["Dérivation II"]


@pytest.mark.parametrize(
    ("count", "records", "message"),
    [
        (b"0", 20, "count of data records as 0"),
        (b"99999999", 20, "cut short"),
        (b"12", 12, "room for 20"),
    ],
)
def test_a_wrong_count_of_edf_records_is_warned_of(count, records, message):
    path = changed_edf(lambda header: header[:236] + count.ljust(8) + header[244:])
    with pytest.warns(ecgflow.EcgflowWarning, match=message):
        assert_signal(ecgflow.read(path), SIGNAL[: records * FS].T)


@pytest.mark.parametrize("name", ["plain.edf", "plus.EDF", "plus.bdf"])
def test_an_edf_that_was_cut_short_gives_its_whole_records(name):
    content = (path := saved(name, Path())[0]).read_bytes()
    path.write_bytes(content[:-100])
    with pytest.warns(
        ecgflow.EcgflowWarning, match="cut short: it holds 19 whole data records of the 20"
    ):
        assert_signal(ecgflow.read(path), SIGNAL[: 19 * FS].T)
    path.write_bytes(content[: int(content[184:192]) + 100])
    with pytest.raises(ecgflow.EcgflowError, match=f"{name}.*no whole data record"):
        ecgflow.read(path)


@pytest.mark.parametrize("field", [b"0       ", b"        "])
def test_an_edf_channel_without_a_range_is_left_out(field):
    path = changed_edf(
        lambda h: h.replace(
            b"-10000  -10000  10000   10000   ", b"-10000  " + field + b"10000   " + field
        )
    )
    with pytest.warns(ecgflow.EcgflowWarning, match="V1 has no calibration.*left out"):
        assert_signal(ecgflow.read(path), LEAD)
    assert_signal(ecgflow.read(path, leads="II"), LEAD)
    with pytest.raises(ecgflow.EcgflowError, match="V1 has no calibration"):
        ecgflow.read(path, leads="V1")


def test_an_edf_is_the_same_in_pieces_of_any_size(monkeypatch):
    with pyedflib.EdfWriter("r.edf", 1) as writer:
        writer.setSignalHeader(
            0,
            {
                "label": "II",
                "dimension": "mV",
                "sample_frequency": FS,
                "physical_min": -10,
                "physical_max": 10,
                "digital_min": -2000,
                "digital_max": 2000,
            },
        )
        writer.writeSamples([STEPS[:, 0].astype(np.int32)], digital=True)
        for onset in range(18):
            writer.writeAnnotation(onset / 2, -1, "N")
    monkeypatch.setattr("ecgflow.io.edf_reader._PIECE_BYTES", 2000)
    assert_signal(ecgflow.read("r.edf"), LEAD)
    assert edf_annotations(Path("r.edf")) == [(n / 2, None, "N") for n in range(18)]


@pytest.mark.parametrize(
    ("name", "ending"), [("EMG", ".csv"), ("Chest", ".edf"), ("EEG 1", ".edf")]
)
def test_the_only_ecg_may_have_another_signals_name(cli, name, ending):
    if (path := Path(f"r{ending}")).suffix == ".csv":
        pd.DataFrame({"time": TIMES, name: LEAD, "HR": 70}).to_csv(path, index=False)
    else:
        savers.write_edf(
            path, channels={name: (STEPS[:, 0], "uV", FS), "Temp": (STEPS[:, 1], "degC", FS)}
        )
    refused = cli("predict", "beats", path)
    assert f"The name {name} is that of another signal" in refused.err
    assert re.search(f"--lead '?{name}'?, or rename it with --lead-names II", refused.err)
    assert_signal(ecgflow.read(path, leads=name), LEAD)
    assert_signal(ecgflow.read(path, lead_names=["II"]), LEAD)
    for command in (["inspect"], ["predict", "beats"], ["analyze"]):
        assert cli(*command, path, "--lead", name).status == 0


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("REFERENCE.csv", "r1,N\nr2,A\n"),
        ("REFERENCE-v3.csv", "".join(f"r{n},~\n" for n in range(1, 99))),
        ("overview.tsv", "id\tclass\tage\nr1\t0\t61\nr2\t1\t70\n"),
        ("labels.csv", "100,1\n"),
        ("r1-beats.csv", "Time (s),Label\n0.5,N\n1.3,V\n"),
        ("settings.xml", "<settings/>"),
    ],
)
def test_labels_beside_the_recordings_are_no_recordings(name, text, tmp_path):
    files = [tmp_path / own for own in ("100.csv", "r1.csv", "r2.csv")]
    for file in files:
        savers.write_table(file)
    (tmp_path / name).write_text(text)
    assert recordings_in(tmp_path, Readers()) == files


def test_a_signal_is_no_label_table_for_its_name_or_its_row_numbers(tmp_path):
    files = [tmp_path / f"{name}.csv" for name in (*range(60), "reference")]
    for file in files:
        pd.DataFrame({"II": LEAD[:200], "note": "rest"}).to_csv(file)
    assert recordings_in(tmp_path, Readers()) == sorted(files)


def test_a_packed_table_that_is_damaged_or_not_packed():
    savers.write_table(path := Path("r.csv.gz"))
    content = path.read_bytes()
    path.write_bytes(gzip.decompress(content))
    assert_signal(ecgflow.read(path), SIGNAL.T)
    path.write_bytes(content[:-8] + b"\0" * 8)
    with pytest.raises(ecgflow.EcgflowError, match=r"r\.csv\.gz is not a readable gzip file"):
        ecgflow.read(path)


def test_counts_with_a_gain_beside_them_are_not_taken_for_millivolts():
    with h5py.File("r.h5", "w") as file:
        file["data/ecg"] = STEPS // 20
        file["data/ecg"].attrs.update(fs=FS, units="mV", gain=10, leads=LEADS)
    with pytest.raises(ecgflow.EcgflowError, match="give --units"):
        ecgflow.read("r.h5")
    assert_signal(ecgflow.read("r.h5", units="10/mV", variable="/data/ecg"), STEPS.T // 20 / 10)


def test_a_parquet_file_keeps_its_missing_samples():
    values = pd.Series(STEPS[:, 0], dtype="Int16").mask(np.arange(5000) % 1000 == 7)
    pd.DataFrame({"ecg": values, "patient": savers.PATIENT}).to_parquet("r.parquet")
    assert_signal(ecgflow.read("r.parquet", fs=FS, units="200/mV"), values.astype(float) / 200)
    pd.DataFrame({"id": [1, 2], "ecg": [LEAD, LEAD]}).to_parquet("r.parquet")
    with pytest.raises(ecgflow.EcgflowError, match="lists in its cells"):
        ecgflow.read("r.parquet", fs=FS)


@pytest.mark.parametrize(
    ("name", "module"),
    [
        ("waveform.dcm", "pydicom"),
        ("muse.xml", "ecgdatakit"),
        ("rate.parquet", "pyarrow"),
        ("r.acq", "bioread"),
    ],
)
def test_without_the_extra_the_message_has_the_install_command(cli, name, module, monkeypatch):
    path = saved(name, Path())[0] if name in savers.FORMATS else shutil.copy(__file__, name)
    monkeypatch.setattr("importlib.util.find_spec", lambda own: own != module)
    result = cli("inspect", path)
    assert f"needs {module}. Install with: pip install 'ecgflow[formats]'" in result.err
