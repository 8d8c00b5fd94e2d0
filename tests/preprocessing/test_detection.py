"""Both beat detectors, and what the learned one says of signals that are hard or no ECG."""

import numpy as np
import pytest
from helpers import beat_train
from scipy.signal import resample_poly
from wfdb.processing import compare_annotations

import ecgflow
from ecgflow.datasets.simulated import simulate
from ecgflow.io.annotations import read_beats
from ecgflow.io.stream import Stream
from ecgflow.metrics.ec57 import matched
from ecgflow.preprocessing.detection import finding
from ecgflow.preprocessing.detection.finding import find_beats

FS = 250
both = pytest.mark.parametrize("detector", ["qrs", "pan-tompkins"])


def found_in(signal, detector="qrs", fs=FS, **span):
    leads = np.atleast_2d(signal)
    record = ecgflow.Record(leads, fs, [f"ECG{number}" for number in range(len(leads))])
    return find_beats(Stream.of_record(record), detector, **span)


@both
def test_detection_survives_polarity_gaps_blocks_and_rates(detector, monkeypatch):
    def beats_of(signal, fs=FS, **span):
        return found_in(signal, detector, fs, **span).beats

    signal = simulate("NSR", 60, np.random.default_rng(0))[:, 0]
    beats = beats_of(signal)
    peaks = np.flatnonzero(np.diff((signal > 0.6 * signal.max()).astype(int)) > 0)
    np.testing.assert_allclose(beats, peaks, atol=6)
    np.testing.assert_array_equal(beats_of(-signal), beats)
    np.testing.assert_allclose(beats_of(resample_poly(signal, 4, 1), 1000) / 4, beats, atol=1)
    monkeypatch.setattr(finding, "_BLOCK_S", 7)
    np.testing.assert_array_equal(beats_of(signal), beats)
    np.testing.assert_array_equal(beats_of(signal, start_s=20), beats[beats >= 20 * FS])
    gap, flat = (slice(beats[n] + 120, beats[n + 8] + 120) for n in (10, 30))
    signal[gap], signal[flat] = np.nan, signal[flat.start]
    np.testing.assert_array_equal(beats_of(signal), np.delete(beats, np.r_[11:19, 31:39]))


@both
def test_a_blocked_p_wave_is_no_beat(detector):
    times = np.arange(60 * FS) / FS
    waves = [(0.8, 0.5, 0.025, 0.2), (1.6, 0.66, 0.01, 1.5), (1.6, 0.95, 0.05, 0.3)]  # P, R and T.
    signal = sum(mv * np.exp(-(((times % every - at) / s) ** 2) / 2) for every, at, s, mv in waves)
    found = found_in(signal, detector).beats
    np.testing.assert_allclose(found / FS, np.arange(0.66, 60, 1.6), atol=0.01)


@pytest.mark.slow
@both
def test_it_reaches_an_f1_of_99_percent_on_mitdb(detector, physionet):
    hits = errors = 0
    for header in (physionet / "mitdb").glob("*.hea"):
        found = find_beats(Stream.of_record(ecgflow.read(header)), detector).beats
        counts = compare_annotations(read_beats(header, "atr").samples, found, 54)
        hits, errors = hits + counts.tp, errors + counts.fp + counts.fn
    assert hits > 100_000
    assert 2 * hits / (2 * hits + errors) >= 0.99


def spoilt(kind, samples):
    rng, times = np.random.default_rng(0), np.arange(samples) / FS
    return {
        "flat": np.zeros(samples),
        "missing": np.full(samples, np.nan),
        "noise": rng.normal(0, 0.5, samples),
        "hum": np.sin(2 * np.pi * 50 * times),
        "saturated": (40 * np.sin(2 * np.pi * 0.4 * times + np.sin(times))).clip(-5, 5),
    }[kind]


@pytest.mark.parametrize("kind", ["flat", "missing", "noise", "hum", "saturated"])
def test_a_stretch_is_unreadable_only_if_it_is_so_in_every_lead(kind, monkeypatch):
    monkeypatch.setattr(finding, "_BLOCK_S", 30)  # The stretch then lies in two blocks.
    clean, beats = beat_train("N" * 75)
    signal, lost = clean.copy(), slice(beats[25] + 110, beats[50] + 110)
    signal[lost] = spoilt(kind, lost.stop - lost.start)
    alone, with_another = found_in(signal), found_in([signal, clean])
    np.testing.assert_allclose(alone.unreadable, [[lost.start, lost.stop]], atol=0.4 * FS)
    np.testing.assert_allclose(alone.beats, np.delete(beats, np.r_[26:51]), atol=3)
    np.testing.assert_allclose(with_another.beats, beats, atol=3)
    assert not len(with_another.unreadable)


def test_a_pause_is_readable():
    signal, beats = beat_train("N" * 40)
    pause = slice(beats[19] + 120, beats[24] + 120)
    signal[pause] = np.random.default_rng(0).normal(0, 0.012, pause.stop - pause.start)
    found = found_in(signal)
    assert (len(found.beats), len(found.unreadable)) == (35, 0)


@pytest.mark.parametrize("bpm", [150, 200, 240])
def test_a_ventricular_tachycardia_is_no_noise(bpm):
    signal, beats = beat_train("V" * 80, usual_s=60 / bpm)
    found = found_in(signal)
    # So fast a rhythm is all but a sine, and a mark may lie on its trough.
    assert len(beats) - 1 <= len(found.beats) <= len(beats)
    assert (matched(found.beats / FS, beats / FS) >= 0).all()
    assert not len(found.unreadable)


@pytest.mark.parametrize("bpm", [25, 180, 220, 260])
def test_slow_and_fast_human_rates_are_found_without_a_warning(bpm):
    signal, beats = beat_train("N" * 60, usual_s=60 / bpm)
    found = found_in(signal)
    np.testing.assert_allclose(found.beats, beats, atol=3)
    assert found.rate_beyond is None


@pytest.mark.parametrize("bpm", [400, 700])
def test_a_small_animals_rate_is_named(bpm):
    found = found_in(beat_train("N" * 200)[0], fs=FS * bpm / 75)
    assert found.rate_beyond == pytest.approx(bpm, rel=0.05)
    assert not len(found.beats)


def test_a_tall_t_wave_is_no_beat():
    signal, beats = beat_train("N" * 40)
    for at in beats:
        signal += 1.5 * np.exp(-0.5 * ((np.arange(len(signal)) - at - 68) / 10) ** 2)
    np.testing.assert_allclose(found_in(signal).beats, beats, atol=3)


@pytest.mark.parametrize("samples", [1, 30, 400])
def test_a_very_short_signal_is_no_error(samples):
    assert len(found_in(beat_train("NN")[0][:samples]).beats) <= samples // 200


def conducted(seconds, is_blocked=lambda time: False, gain=lambda time: 1):
    """A signal with a P wave every 0.8 s, and the times of its complexes."""
    times, p_waves = np.arange(seconds * FS) / FS, np.arange(0.5, seconds - 1, 0.8)
    signal = np.random.default_rng(0).normal(0, 0.003, len(times))
    for at in p_waves:
        waves = [(0, 0.018, 0.2), (0.16, 0.01, 1.5), (0.45, 0.05, 0.3)][
            : 1 if is_blocked(at) else 3
        ]
        signal += gain(at) * sum(
            mv * np.exp(-(((times - at - x) / s) ** 2) / 2) for x, s, mv in waves
        )
    return signal, [at + 0.16 for at in p_waves if not is_blocked(at)]


def test_the_p_waves_of_a_ventricular_standstill_are_no_beats():
    signal, beats = conducted(90, is_blocked=lambda time: 40 < time < 55)
    found = found_in(signal)
    assert (found.beats / FS).tolist() == pytest.approx(beats, abs=0.01)
    assert not len(found.unreadable)


def test_beats_that_shrink_to_the_size_of_a_p_wave_stay_beats():
    signal, beats = conducted(90, gain=lambda time: 0.14 if 40 < time < 55 else 1)
    assert (found_in(signal).beats / FS).tolist() == pytest.approx(beats, abs=0.01)


def test_the_marks_of_paced_beats_do_not_jump_between_their_peaks(physionet):
    record, true = ecgflow.read(physionet / "mitdb/217"), read_beats(physionet / "mitdb/217", "atr")
    found = find_beats(Stream.of_record(record), end_s=290).beats / 360
    partners = matched(found, true.samples / 360)
    errors = (found - true.samples[partners] / 360)[np.array(true.symbols)[partners] == "/"]
    assert errors.std() < 0.008


@pytest.mark.parametrize("width_s", [0.1, 0.2, 0.5])
def test_a_calibration_pulse_is_no_beat(width_s):
    signal, beats = beat_train("N" * 12)
    pulse = np.repeat([0, 1, 0], [150, round(width_s * FS), 25])
    np.testing.assert_allclose(found_in(np.r_[signal, pulse]).beats, beats, atol=2)
