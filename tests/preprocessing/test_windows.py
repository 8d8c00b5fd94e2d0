import numpy as np
import pytest
from helpers import all_windows, write_record
from scipy.signal import find_peaks, resample_poly

import ecgflow
from ecgflow.data import store
from ecgflow.data.store import prepare_store
from ecgflow.data.window_table import with_ids
from ecgflow.datasets.simulated import simulate
from ecgflow.preprocessing.windows import WindowSettings

SETTINGS = WindowSettings(128.0, 256)


def sine(fs, seconds=20):
    return np.sin(2 * np.pi * 3 * np.arange(round(fs * seconds)) / fs)


def record_of(signal, fs=250):
    return ecgflow.Record(signal[None], fs, ["II"])


@pytest.mark.parametrize("fs", [100, 128, 249.89, 360, 1000])
def test_windows_are_at_the_right_times_at_any_rate(fs):
    windows = all_windows(record_of(sine(fs), fs), WindowSettings(128, 500), start_s=2, end_s=18)
    assert windows.starts.tolist() == [256, 756, 1256, 1756]
    np.testing.assert_allclose(windows.signals.ravel(), sine(128)[256:2256], atol=3e-3)


def test_short_gaps_are_filled_and_long_gaps_and_flat_stretches_are_marked():
    signal = sine(250)
    signal[700:703] = np.nan
    signal[1700:1800] = np.nan
    signal[3000:3500] = 0.4
    windows = all_windows(record_of(signal), SETTINGS)
    assert np.flatnonzero(~windows.readable[:, 0]).tolist() == [3, 6]
    np.testing.assert_allclose(windows.signals[1, 0], sine(128)[256:512], atol=0.02)
    assert np.isfinite(windows.signals).all()


def test_a_lead_without_any_sample_is_unreadable():
    assert all_windows(record_of(np.full(1000, np.nan)), SETTINGS).readable.tolist() == [[0], [0]]


@pytest.fixture
def recording(tmp_path, monkeypatch):
    monkeypatch.setenv("ECGFLOW_CACHE", str(tmp_path / "cache"))
    path = write_record(tmp_path / "rec", simulate("NSR", 20, np.random.default_rng(0)))
    return ecgflow.Recording(path=path, name="r", subject="007", label="NA", start_s=2, end_s=10)


def test_the_store_holds_what_scipy_resamples(recording):
    prepared = prepare_store([recording], SETTINGS)
    expected = resample_poly(ecgflow.read(recording.path).signal, 64, 125, axis=1)[:, 256:1280]
    stored = prepared.values.read_with_context(np.arange(8))[0]
    np.testing.assert_allclose(stored.reshape(2, -1), expected, atol=1e-6)
    assert with_ids(prepared.table).loc[5].tolist() == ["r:V1:512", "r", "007", "NA", "V1", 512]


def test_named_leads_are_stacked(recording):
    each = prepare_store([recording], SETTINGS).values.read_with_context(np.array([4, 0]))[0]
    stacked = prepare_store([recording], WindowSettings(128.0, 256, ("v1", "II")))
    assert with_ids(stacked.table)["window"][0] == "r:V1+II:256"
    np.testing.assert_array_equal(stacked.values.read_with_context(np.array([0]))[0][0], each[:, 0])


def test_the_store_is_keyed_by_content_and_settings(recording, monkeypatch):
    first = prepare_store([recording], SETTINGS)
    with monkeypatch.context() as patch:
        patch.setattr(store, "write_windows", lambda *_: pytest.fail("prepared twice"))
        recording.path.with_suffix(".dat").touch()
        assert prepare_store([recording], SETTINGS).folder == first.folder
    assert prepare_store([recording], WindowSettings(128.0, 200)).folder != first.folder

    samples = bytearray(recording.path.with_suffix(".dat").read_bytes())
    samples[4000] ^= 1
    recording.path.with_suffix(".dat").write_bytes(samples)
    changed = prepare_store([recording], SETTINGS)
    assert changed.folder != first.folder
    assert changed.fingerprints != first.fingerprints


def test_a_damaged_store_is_made_again(recording):
    file = prepare_store([recording], SETTINGS).values.path
    content = file.read_bytes()
    file.write_bytes(content[:100])
    with pytest.warns(ecgflow.EcgflowWarning, match="damaged"):
        prepare_store([recording], SETTINGS)
    assert file.read_bytes() == content


def test_a_failed_build_leaves_no_store(recording, tmp_path):
    with pytest.raises(ecgflow.EcgflowError, match="No record holds a readable window of 5000"):
        prepare_store([recording], WindowSettings(128.0, 5000))
    assert not [path for path in (tmp_path / "cache" / "windows").iterdir() if path.is_dir()]


def test_simulated_subjects_are_plausible_and_differ():
    def intervals(label, seed):
        lead = simulate(label, 60, np.random.default_rng(seed))[:, 0]
        assert 0.4 < np.ptp(lead) < 5
        peaks, _ = find_peaks(lead, height=0.45 * lead.max(), distance=85, width=(None, 22))
        return np.diff(peaks) / 250

    rr = {label: [intervals(label, seed) for seed in range(5)] for label in ("ARR", "CHF", "NSR")}
    rates = {label: [60 / np.median(each) for each in rr[label]] for label in rr}
    assert all(50 < rate < 90 for rate in rates["NSR"])
    assert all(80 < rate < 120 for rate in rates["CHF"])
    assert np.std(rates["NSR"]) > 3
    assert min(each.std() for each in rr["ARR"]) > max(each.std() for each in rr["NSR"])
