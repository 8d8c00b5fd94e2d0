import numpy as np
import pytest
import wfdb
from helpers import TWELVE, write_record

import ecgflow

SIGNAL = np.random.default_rng(0).integers(-400, 400, (1000, 2)) / 200


@pytest.fixture
def path(tmp_path):
    return write_record(tmp_path / "a [b] Ü" / "rec", SIGNAL)


@pytest.mark.parametrize("ending", ["", ".hea", ".dat"])
def test_reads_a_record_by_any_of_its_names(path, ending):
    record = ecgflow.read(f"{path}{ending}")
    assert (record.name, record.fs, record.leads) == ("rec", 250, ["II", "V1"])
    assert record.signal.dtype == np.float32
    np.testing.assert_allclose(record.signal, SIGNAL.T, rtol=1e-6)


def test_leads_come_in_the_order_asked_for_whatever_their_case(path):
    record = ecgflow.read(path, leads=["v1", "ii"])
    assert record.leads == ["V1", "II"]
    np.testing.assert_allclose(record.signal, SIGNAL.T[::-1], rtol=1e-6)


def test_units_become_millivolts(tmp_path):
    path = write_record(tmp_path / "rec", SIGNAL * 1000, units="uV", gain=1)
    np.testing.assert_allclose(ecgflow.read(path).signal, SIGNAL.T, rtol=1e-6)
    np.testing.assert_allclose(ecgflow.read(path, units="mV").signal, SIGNAL.T * 1000, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leads": ["V6"]}, "no ECG lead 'V6'. Its ECG leads are: II, V1"),
        ({"fs": 360}, "states 250 Hz, not the 360 Hz"),
        ({"units": "mmHg"}, "Unknown unit"),
    ],
)
def test_wrong_options_are_refused(path, options, message):
    with pytest.raises(ecgflow.EcgflowError, match=message):
        ecgflow.read(path, **options)


@pytest.mark.parametrize(
    ("ending", "content", "message"),
    [
        (".dat", None, r"rec\.dat is missing"),
        (".dat", b"\0" * 100, "truncated: it has 100 bytes, but its header describes 4,000"),
        (".hea", None, "There is no file"),
        (".hea", b"", "not a readable WFDB record"),
        (".hea", b"\xff\xfe what?", "not a readable WFDB record"),
        (".hea", b"rec 1 250 1000\nrec.dat 16 200/mV 16 0 0 0 0 PLETH\n", "no ECG channel"),
        (".hea", b"rec 1 250 999999999999\nrec.dat 16\n", "truncated"),
    ],
)
def test_damaged_records_are_named(path, ending, content, message):
    file = path.with_suffix(ending)
    file.unlink()
    if content is not None:
        file.write_bytes(content)
    with pytest.raises(ecgflow.EcgflowError, match=message):
        ecgflow.read(path)


def test_a_record_checks_its_shape():
    with pytest.raises(ecgflow.EcgflowError, match=r"must be \[leads, samples\]"):
        ecgflow.Record(SIGNAL, 250, ["II", "V1"])


@pytest.mark.parametrize("name", ["mitdb/114", "chfdb/chf01", "nsrdb/19088", "ludb/data/1"])
def test_real_records_equal_wfdb(physionet, name):
    signal, fields = wfdb.rdsamp(str(physionet / name))
    record = ecgflow.read(physionet / name)
    assert (record.fs, record.leads) == (fields["fs"], fields["sig_name"])
    np.testing.assert_allclose(record.signal, signal.T, rtol=1e-6)


def test_leads_with_one_name_can_be_told_apart(physionet):
    path = physionet / "ahadb" / "0201"
    second = ecgflow.read(path, leads="ECG#2").signal[0]
    np.testing.assert_allclose(second, wfdb.rdsamp(str(path))[0][:, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "leads", "fs", "samples"),
    [
        ("a103l", ["II", "V"], 250, 82_500),
        ("a103l-no-len", ["II", "V"], 250, 82_500),
        ("mixedsignals", ["II", "III", "V"], 249.89, 57_600),
        ("041s/041s", ["III", "I", "V"], 500, 8_000),
        ("v102s", ["II", "V"], 250, 75_000),
        ("test01_00s", ["ECG 1", "ECG 2", "ECG 3", "ECG 4"], 500, 4_000),
        ("test01_00s_skewframe", ["ECG_1", "ECG_2", "ECG_3"], 1000, 8_000),
        ("test01_00s_skew", ["ECG_1", "ECG_2", "ECG_3", "ECG_4"], 500, 4_000),
        ("test01_00s_frame", ["ECG_1", "ECG_2", "ECG_3"], 1000, 8_000),
        ("E07500.mat", TWELVE, 500, 5_000),
    ],
)
def test_awkward_real_files(formats, name, leads, fs, samples, monkeypatch):
    monkeypatch.setattr("ecgflow.io.stream.PIECE_VALUES", 9999)
    record = ecgflow.read(formats / name)
    assert (record.leads, record.fs, record.signal.shape[1]) == (leads, pytest.approx(fs), samples)
    stored = wfdb.rdrecord(str(formats / name.removesuffix(".mat")), smooth_frames=False)
    for lead, signal in zip(leads, record.signal, strict=True):
        expected = stored.e_p_signal[stored.sig_name.index(lead)]
        np.testing.assert_allclose(signal[:: samples // len(expected)], expected, rtol=1e-6)


def test_a_skewed_lead_is_moved_into_place(formats):
    plain, skewed = (
        ecgflow.read(formats / n, leads="ecg 2") for n in ("test01_00s", "test01_00s_skew")
    )
    np.testing.assert_array_equal(skewed.signal[0], [*plain.signal[0, 3:], *[np.nan] * 3])


def test_missing_samples_stay_missing(formats):
    assert np.isnan(ecgflow.read(formats / "v102s").signal).sum(1).tolist() == [3, 2]
    assert np.isnan(ecgflow.read(formats / "mixedsignals").signal).any()


def test_the_first_absent_segment_is_named(formats):
    with pytest.raises(ecgflow.EcgflowError, match=r"3269321_0003\.hea is missing"):
        ecgflow.read(formats / "p000878" / "p000878-2137-10-26-16-57")


@pytest.mark.parametrize(
    ("present", "asked", "found"),
    [(("V5", "MLII"), "ii", "MLII"), (("I", "II"), "MLII", "II"), (("MLII", "II"), "II", "II")],
)
def test_lead_ii_and_its_modified_form_stand_in_for_each_other(tmp_path, present, asked, found):
    path = write_record(tmp_path / "r", np.ones((10, 2)), leads=present)
    assert ecgflow.read(path, leads=asked).leads == [found]
