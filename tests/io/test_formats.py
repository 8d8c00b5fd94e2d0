"""Every format gives the same signal, and a false or damaged file is refused by name."""

import io
import json
import re
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import savers
from savers import FORMATS, FS, LEADS, SIGNAL, STEPS, saved
from scipy.io import savemat

import ecgflow
from ecgflow.io import limits
from ecgflow.io.reading import Readers
from ecgflow.io.source import ReadOptions

pytestmark = pytest.mark.filterwarnings("error::ecgflow.EcgflowWarning")


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_signal_whole_and_in_pieces(name, tmp_path):
    path, options = saved(name, tmp_path)
    record = ecgflow.read(path, **options)
    assert (record.name, record.fs, record.leads) == (name.partition(".")[0], FS, LEADS)
    np.testing.assert_allclose(record.signal, SIGNAL.T, atol=2e-7)
    stream = Readers().open(path, ReadOptions(**options), leads=["v1", "lead ii"])
    for start, stop in [(0, 1), (1, 1236), (1233, 4001), (4999, 6000)]:
        np.testing.assert_array_equal(stream.read(start, stop), record.signal[::-1, start:stop])


def test_every_format_gives_the_same_prediction(run, cli, tmp_path):
    tables = []
    for name in FORMATS:
        path, options = saved(name, tmp_path)
        result = cli("predict", run, path, *savers.as_flags(options))
        assert result.status == 0, result.err
        tables.append(pd.read_csv(io.StringIO(result.out)).drop(columns="record"))
    assert tables[0]["p_ARR"].nunique() == 5
    for table in tables:
        pd.testing.assert_frame_equal(table, tables[0], atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "name", [n for n in FORMATS if not re.search("(?i)(csv|tsv|txt|[eb]df)$", n)]
)
def test_a_truncated_file_is_refused_by_name(name, tmp_path):
    path, options = saved(name, tmp_path)
    file = max(Readers().files(path), key=lambda each: each.stat().st_size)
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    with pytest.raises(ecgflow.EcgflowError, match=re.escape(file.name)):
        ecgflow.read(path, **options)


def patched(name, old, new):
    def write(folder):
        path = saved(name, folder)[0]
        content = path.read_bytes()
        assert old in content
        path.write_bytes(content.replace(old, new, 1))
        return path

    return write


def false_npz(folder):
    content = patched("rows.npy", b"(2, 5000), }       ", b"(2, 500000000), }  ")(folder)
    with zipfile.ZipFile(folder / "false.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(content, "signal.npy")
    return folder / "false.npz"


def hollow_hdf5(folder, **options):
    with h5py.File(folder / "hollow.mat", "w") as file:
        file.create_dataset("ecg", (2, 10**9), "f8", **options)
    return folder / "hollow.mat"


def leaping_times(folder):
    rows = [f"{t + 1e6 * (t > 0.1):.3f},{t % 0.1:.3f}\n" for t in np.arange(100) / FS]
    (folder / "leap.csv").write_text("time (s),II\n" + "".join(rows))
    return folder / "leap.csv"


def dimensions(*sides):
    return struct.pack("<2i", *sides)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (patched("wfdb-16.hea", b" 5000", b" 5000000000"), "truncated"),
        (patched("wfdb-flac.hea", b" 5000", b" 5000000000"), "truncated"),
        (patched("wfdb-16.hea", b".dat 16", b".dat 16x99999999"), "truncated"),
        (patched("wfdb-16.hea", b".dat 16", b".dat 16:999999999"), "skew of 999,999,999"),
        (patched("wfdb-16.hea", b" 2 250", b" 999999999 250"), "The limit is 1,024"),
        (patched("wfdb-16.hea", b" 2 250", b" 3 250"), "announces 3"),
        (patched("wfdb-16.hea", b" 250 ", b" 0 "), "rate of 0 Hz"),
        (patched("wfdb-16.hea", b" 250 ", b" -250 "), "must begin with"),
        (patched("wfdb-16.hea", b" 250 ", b" 250000000 "), "The limit is 1 to 100,000 Hz"),
        (patched("wfdb-segments.hea", b"part1 3766", b"part1 3766000000"), "is shorter than"),
        (patched("wfdb-segments.hea", b"part1 3766", b"~ 3766000000"), "missing ones"),
        (patched("plus.EDF", b"1       3   ", b"1       9999"), "The limit is 1,024"),
        (patched("plus.EDF", b"250     250 ", b"99999999250 "), "truncated"),
        (patched("rows.npy", b"(2, 5000), }       ", b"(2, 500000000), }  "), "truncated"),
        (false_npz, "truncated"),
        (patched("v5.mat", dimensions(5000, 2), dimensions(2**30, 2)), "truncated"),
        (patched("v5.mat", dimensions(9, 80_000), dimensions(57, 80_000)), "damaged at byte"),
        (hollow_hdf5, "does not fill its shape"),
        (lambda folder: hollow_hdf5(folder, chunks=True), "does not fill its shape"),
        (leaping_times, "missing ones"),
    ],
)
def test_a_false_claim_is_refused_without_a_large_allocation(write, message, tmp_path):
    path = write(tmp_path)
    tracemalloc.start()
    try:
        with pytest.raises(ecgflow.EcgflowError, match=message) as caught:
            ecgflow.read(path)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    assert str(tmp_path) in str(caught.value)


def test_a_week_of_twelve_leads_is_within_the_limits(tmp_path):
    frames = 7 * 86_400 * 1000
    with (tmp_path / "week.dat").open("wb") as file:  # Sparse: it takes no room on disk.
        file.seek(24 * frames - 2)
        file.write(struct.pack("<h", 200))
    (tmp_path / "week.hea").write_text(f"week 12 1000 {frames}\n" + "week.dat 16 200/mV\n" * 12)
    stream = Readers().open(tmp_path / "week", ReadOptions())
    assert stream.read(frames - 2, frames)[-1].tolist() == [0, 1]
    with pytest.raises(ecgflow.EcgflowError, match="lasts 400 days"):
        limits.check_size("long", 250, 400 * 86_400 * 250)
    with pytest.raises(ecgflow.EcgflowError, match="GiB in one piece"):
        limits.check_memory("large", 2**50)


def test_a_sleep_study_gives_its_ecg_alone(tmp_path):
    slow = STEPS[::2, 1]
    others = dict.fromkeys(("C3-A2", "Chan 7", "EMG chin"), (slow, "uV", FS // 2))
    savers.write_edf(
        path := tmp_path / "psg.edf", channels=others | {"EKG": (STEPS[:, 0], "uV", FS)}
    )
    record = ecgflow.read(path)
    assert (record.leads, record.fs) == (["EKG"], FS)
    assert ecgflow.read(path, leads="Chan 7").fs == FS // 2  # It might be an ECG, and is asked for.
    with pytest.raises(ecgflow.EcgflowError, match="no ECG lead 'EMG chin'"):
        ecgflow.read(path, leads="EMG chin")


def test_an_interrupted_edf_keeps_its_times(tmp_path):
    path = saved("plus.EDF", tmp_path)[0]
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in range(19, 11, -1):
        content = re.sub(
            rb"\+%d(\.0*)?\x14" % second,
            rb"+%d\1\x14".replace(rb"\x14", b"\x14") % (second + 30),
            content,
        )
    path.write_bytes(content)
    expected = np.insert(SIGNAL, [12 * FS] * 30 * FS, np.nan, axis=0)
    np.testing.assert_allclose(ecgflow.read(path).signal, expected.T, atol=2e-7)


def test_segments_may_differ_in_leads_and_units(tmp_path):
    path = saved("wfdb-segments.hea", tmp_path)[0]
    second = (tmp_path / "part1.hea").read_text().replace(" V1", " aVF")
    (tmp_path / "part1.hea").write_text(second.replace("200(0)/mV", "0.2(0)/uV"))
    path.write_text(f"r/3 3 {FS} 5100\npart0 1234\n~ 100\npart1 3766\n")
    expected = np.full((3, 5100), np.nan)
    expected[:2, :1234], expected[::2, 1334:] = SIGNAL[:1234].T, SIGNAL[1234:].T
    record = ecgflow.read(path)
    assert record.leads == ["II", "V1", "aVF"]
    np.testing.assert_allclose(record.signal, expected, atol=2e-7)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_a_micro_sign_in_a_wfdb_header_is_not_lost(encoding, tmp_path):
    path = saved("wfdb-16.hea", tmp_path)[0]
    path.write_text(path.read_text().replace("200(0)/mV", "0.2(0)/\xb5V"), encoding)
    np.testing.assert_allclose(ecgflow.read(path).signal, SIGNAL.T, atol=2e-7)


def test_a_mat_file_beside_another_records_header_is_read_itself(tmp_path):
    savers.write_wfdb(tmp_path / "r.hea")
    savemat(tmp_path / "r.mat", {"ecg": SIGNAL[:100, 0], "fs": 360})
    assert ecgflow.read(tmp_path / "r.mat").fs == 360


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"a": SIGNAL}, {}, "no sampling rate. It has 5,000 samples of signal1, signal2.*--fs"),
        ({"a": SIGNAL}, {"fs": FS, "leads": "II"}, "signal1, signal2.*--lead-names"),
        ({"a": SIGNAL}, {"fs": FS, "lead_names": ["II"]}, "2 channel.*gives 1"),
        ({"raw": SIGNAL, "clean": SIGNAL}, {}, r"raw \(5000, 2\), clean.*--variable"),
        ({"raw": SIGNAL}, {"variable": "row"}, "Did you mean 'raw'"),
        ({"a": np.zeros((99, 500))}, {}, "looks like many recordings"),
        ({"Data": np.zeros((99, 500)), "Labels": ["ARR"] * 99}, {}, "looks like many recordings"),
        ({"data": SIGNAL.ravel(), "datastart": [1, 5001]}, {}, "channels end to end"),
        ({"a": np.zeros((9, 12, 500))}, {}, r"not \[leads, samples\]"),
        ({"note": "hello"}, {}, "no array of numbers"),
    ],
)
@pytest.mark.parametrize("ending", [".mat", ".npz"])
def test_what_arrays_leave_open_is_asked_for(ending, arrays, options, message, tmp_path):
    path = tmp_path / f"r{ending}"
    savemat(path, arrays) if ending == ".mat" else np.savez(path, **arrays)
    with pytest.raises(ecgflow.EcgflowError, match=message):
        ecgflow.read(path, **options)
    if "clean" in arrays:
        assert ecgflow.read(path, variable="clean", fs=FS).signal.shape == (2, 5000)


def test_given_lead_names_replace_vague_ones_and_never_standard_ones(cli, tmp_path):
    columns = {"ch1 (mV)": SIGNAL[:, 0], "PPG (mV)": 1, "ch2 (mV)": SIGNAL[:, 1]}
    pd.DataFrame(columns).to_csv(vague := tmp_path / "vague.csv", index=False)
    with pytest.raises(ecgflow.EcgflowError, match=r"ch1, ch2.*--lead-names"):
        ecgflow.read(vague, fs=FS, leads="V1")
    record = ecgflow.read(vague, fs=FS, leads="V1", lead_names=LEADS)
    np.testing.assert_allclose(record.signal, SIGNAL.T[1:], atol=2e-7)
    with pytest.raises(ecgflow.EcgflowError, match=r"to name \(ch1, ch2\).*gives 3"):
        ecgflow.read(vague, fs=FS, lead_names=["I", "II", "III"])

    named = saved("plus.EDF", tmp_path)[0]
    assert ecgflow.read(named, lead_names=["Lead 2", "v1"]).leads == LEADS
    result = cli("inspect", named, "--lead-names", "V1,II", "--json")
    assert json.loads(result.out)["leads"] == LEADS
    assert "V1, II are not used for a file that names its leads II, V1" in result.err


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    np.save(tmp_path / "r.npy", np.array([Trap()]))
    np.savez(tmp_path / "r.npz", signal=np.array([Trap(), Trap()]))
    for name, message in {"r.npy": "pickled", "r.npz": "no array of numbers"}.items():
        with pytest.raises(ecgflow.EcgflowError, match=message):
            ecgflow.read(tmp_path / name, fs=FS)
    assert not (tmp_path / "sprung").exists()


def test_microvolts_without_a_unit_are_not_taken_for_millivolts_in_silence(run, cli, tmp_path):
    np.save(path := tmp_path / "r.npy", SIGNAL * 1000)
    with pytest.warns(ecgflow.EcgflowWarning, match="too much for mV. Give --units uV"):
        ecgflow.read(path, fs=FS)
    refused = cli("predict", run, path, "--fs", FS)
    assert (refused.status, refused.out, "--units uV" in refused.err) == (2, "", True)
    assert cli("predict", run, path, "--fs", FS, "--units", "uV").status == 0


@pytest.mark.parametrize(
    ("asked", "stored"),
    [
        *[("II", name) for name in ("Lead II", "lead_2", "ECG II", "DII", "ML II", "Ableitung II")],
        *[("avr", name) for name in ("aVR", "MDC_ECG_LEAD_AVR", "ECG aVR")],
        ("Lead V1", "v1"),
        ("ECG1", "EKG 1"),
    ],
)
def test_the_usual_aliases(asked, stored, tmp_path):
    np.savez(tmp_path / "r.npz", signal=SIGNAL, fs=FS, leads=["III", stored])
    assert ecgflow.read(tmp_path / "r.npz", leads=asked).leads == [stored]
    with pytest.raises(ecgflow.EcgflowError, match=f"no ECG lead 'I'.*III, {stored}"):
        ecgflow.read(tmp_path / "r.npz", leads="I")
