"""The STFT, the filters, the densities and the HHT, against SciPy, PyWavelets and PyEMD."""

import numpy as np
import pytest
import pywt
import torch
from PyEMD import EMD
from scipy import signal, stats

import ecgflow
from ecgflow.datasets.simulated import simulate
from ecgflow.transforms import mode_cache
from ecgflow.transforms.pipeline import Pipeline


def ecg(samples=2000):
    """[2, 2, samples], with an offset and a step at the ends that edge handling must get right."""
    rng = np.random.default_rng(0)
    rows = [simulate(label, samples / 250 + 1, rng)[:samples].T for label in ("ARR", "CHF")]
    return (np.stack(rows) + np.linspace(2, 3, samples)).astype(np.float32)


def apply(name, values, **options):
    return ecgflow.create("transform", name, **options)(torch.from_numpy(values)).numpy()


@pytest.mark.parametrize(
    ("window", "taper"),
    [("kaiser", np.kaiser(61, 5)), ("hamming", np.hamming(61)), ("hann", np.hanning(61))],
)
def test_stft_matches_scipy(window, taper):
    stft = ecgflow.create("transform", "stft", fs=250, window=window, length=61, overlap=0.75)
    hz, _, expected = signal.spectrogram(
        ecg(),
        250,
        taper,
        noverlap=46,
        nfft=256,
        detrend=False,
        scaling="spectrum",
        mode="magnitude",
    )
    np.testing.assert_allclose(stft(torch.from_numpy(ecg())), 2 * expected[:, :, ::-1], atol=1e-5)
    np.testing.assert_array_equal(stft.frequencies, hz[::-1])


@pytest.mark.parametrize("samples", [500, 865, 65536])
def test_stft_cuts_eight_segments_and_finds_a_cosine(samples):
    cosine = np.cos(2 * np.pi * 20 * np.arange(samples) / 128).astype(np.float32)[None, None]
    stft = ecgflow.create("transform", "stft", fs=128, window="hamming", scale="db")
    decibels = stft(torch.from_numpy(cosine))[0, 0]
    assert stft.frequencies[decibels.argmax(0)].tolist() == [20] * 8
    assert decibels.max() == pytest.approx(0, abs=0.05)
    assert decibels.min() >= decibels.max() - 80.001


def test_the_density_and_the_z_score_match_scipy():
    values = ecg()
    mean, spread = values.mean(-1, keepdims=True), values.std(-1, ddof=1, keepdims=True)
    density = stats.gumbel_l.pdf(values, mean, spread)
    np.testing.assert_allclose(apply("extreme-value", values), density, atol=1e-5)
    np.testing.assert_allclose(apply("zscore", values), stats.zscore(values, -1, 1), atol=1e-4)


def without_baseline(values):
    parts = pywt.wavedec(values.astype(float), "db8", level=9)
    parts[0][:] = 0
    return pywt.waverec(parts, "db8")[..., : values.shape[-1]]


def without_hum(values, fs, hz=50):
    return signal.filtfilt(*signal.iirnotch(hz, hz / 2, fs), values)


def low_passed(values, fs):
    sections = signal.iirdesign(40, 60, 0.1, 30, ftype="butter", output="sos", fs=fs)
    return signal.sosfiltfilt(sections, values.astype(float))


@pytest.mark.filterwarnings("ignore:Level value of 9")
@pytest.mark.parametrize(("fs", "samples"), [(128, 501), (360, 4096), (1000, 20001)])
def test_each_denoising_stage_and_the_chain_match_their_references(fs, samples):
    values, close = ecg(samples), {"atol": 2e-5, "rtol": 0}
    np.testing.assert_allclose(apply("baseline", values), without_baseline(values), **close)
    for hz in (50, 60):
        expected = without_hum(values, fs, hz)
        np.testing.assert_allclose(apply("bandstop", values, fs=fs, hz=hz), expected, **close)
    np.testing.assert_allclose(apply("lowpass", values, fs=fs), low_passed(values, fs), **close)
    np.testing.assert_allclose(apply("savgol", values), signal.savgol_filter(values, 5, 2), **close)

    chain = Pipeline(["baseline", "bandstop", "lowpass", "savgol"], fs, 2, samples)
    expected = signal.savgol_filter(low_passed(without_hum(without_baseline(values), fs), fs), 5, 2)
    np.testing.assert_allclose(chain(torch.from_numpy(values)), expected, **close)


def test_hht_matches_scipys_hilbert_transform_of_pyemds_modes():
    values = ecg(400)[:1, :1]
    hht = ecgflow.create("transform", "hht", fs=250, rows=32)
    sifter, spread = EMD(FIXE=10), float(values.std())
    sifter.emd(values[0, 0].astype(float) / spread)
    analytic = signal.hilbert(sifter.get_imfs_and_residue()[0] * spread)
    hz = np.gradient(np.unwrap(np.angle(analytic)), axis=1) * 250 / (2 * np.pi)
    half_row = np.sqrt(hht.frequencies[0] / hht.frequencies[1])
    edges = np.geomspace(0.5 / half_row, 125 * half_row, 33)
    expected = [
        np.histogram(f, edges, weights=a)[0][::-1]
        for f, a in zip(hz.T, abs(analytic).T, strict=True)
    ]
    np.testing.assert_allclose(hht(torch.from_numpy(values))[0, 0].T, expected, atol=1e-5)


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_hht_separates_two_tones_in_any_units(unit):
    times = np.arange(1000) / 250
    tones = unit * (np.sin(2 * np.pi * 30 * times) + 2 * np.sin(2 * np.pi * 4 * times))
    hht = ecgflow.create("transform", "hht", fs=250)
    profile = hht(torch.tensor(tones, dtype=torch.float32)[None, None])[0, 0, :, 200:800].mean(1)
    for hz, amplitude in ((30, 1), (4, 2)):
        near = abs(np.log(hht.frequencies / hz)) < 0.15
        assert profile[near].sum() / unit == pytest.approx(amplitude, rel=0.05)


def test_hht_sifts_each_window_once(monkeypatch, tmp_path):
    monkeypatch.setenv("ECGFLOW_CACHE", str(tmp_path))
    calls, decompose = [], mode_cache.decompose
    monkeypatch.setattr(mode_cache, "decompose", lambda *a: calls.append(1) or decompose(*a))
    values = ecg(200)
    first = apply("hht", values[:1], fs=250)
    both = apply("hht", values, fs=250)
    assert len(calls) == 4
    np.testing.assert_allclose(both[:1], first, atol=1e-6)
    np.testing.assert_array_equal(apply("hht", values, fs=250, cache=False), both)
    assert not np.array_equal(apply("hht", values, fs=250, sifts=2), both)

    next(tmp_path.glob("hht/*")).write_bytes(b"not a database" * 100)
    with pytest.raises(ecgflow.EcgflowError, match=r"Cannot use the cache .* Delete it"):
        apply("hht", values, fs=250)


ON_SIGNALS = ["stft", "baseline", "bandstop", "lowpass", "savgol"]


@pytest.mark.parametrize("name", [*ON_SIGNALS, "zscore", "extreme-value"])
def test_transforms_have_gradients(name):
    pipeline = Pipeline([name], 128, 2, 600)
    values = torch.from_numpy(ecg(600)).requires_grad_()
    pipeline(values).square().sum().backward()
    assert values.grad.isfinite().all()
    assert values.grad.any()


@pytest.mark.parametrize(
    "entry", [*ON_SIGNALS, "zscore", "extreme-value", "hht", {"name": "stft", "scale": "db"}]
)
@pytest.mark.parametrize("level", [0.0, 0.3])
def test_a_constant_window_stays_finite(entry, level):
    assert Pipeline([entry], 128, 1, 600)(torch.full((2, 1, 600), level)).isfinite().all()


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        (["cwt", "savgol"], "savgol takes signals.*before any cwt"),
        (["lowpass"], "stop_hz must be below 50 Hz"),
        (["bandstop"], "hz must be below 50 Hz"),
        ([{"name": "stft", "length": 600}], "do not fit a window of 500"),
        ([{"name": "stft", "overlap": 50}], "overlap is a share"),
        ([{"name": "stft", "length": 64, "fft_length": 32}], "from 3 to fft_length"),
        ([{"name": "savgol", "length": 4}], "odd length"),
        ([{"name": "baseline", "wavelet": "morl"}], "Unknown discrete wavelet"),
        ([{"name": "hht", "high_hz": 80}], "at most 50"),
    ],
)
def test_mistakes_are_named(entries, message):
    with pytest.raises(ecgflow.EcgflowError, match=message):
        Pipeline(entries, 100, 1, 500)
