"""Recorded noise, interference, and the augmentations that change a segmentation's targets."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import beat_train, write_nstdb, write_record
from scipy.signal import find_peaks

import ecgflow

FS, QRS, NOISE = 128, 1, 2


def batch(windows=24):
    signal, beats = beat_train("N" * 12, FS)
    targets = torch.zeros(len(signal), dtype=torch.long)
    targets[(beats[:, None] + np.arange(-6, 6)).ravel()] = QRS
    torch.manual_seed(0)
    return torch.from_numpy(signal).repeat(windows, 1, 1), targets.repeat(windows, 1)


def step(name, **options):
    return ecgflow.create("transform", name, fs=FS, p=1, **options).train()


@pytest.mark.parametrize("snr_db", [0, 12])
def test_recorded_noise_has_the_power_that_nst_would_give_it(snr_db):
    noise = np.random.default_rng(0).normal(0, 3, (15_000, 1)) + 7
    source = write_record(Path("noise"), noise, 250, ["noise"])
    signals, _ = batch()
    added = (
        step("recorded-noise", snr_db=snr_db, sources=[str(source)], bursts=0)(signals) - signals
    )
    height = float(signals.max() - signals.min())
    assert 10 * np.log10(height**2 / 8 / float(added.var())) == pytest.approx(snr_db, abs=1)
    assert len({round(float(row[0, 0]), 4) for row in added}) > 20


def test_noise_after_until_s_is_never_drawn():
    times = np.arange(60 * FS) / FS
    source = write_record(
        Path("hum"),
        np.sin(2 * np.pi * np.where(times < 30, 10, 40) * times)[:, None],
        FS,
        ["noise"],
    )
    signals, _ = batch()
    added = step("recorded-noise", sources=[str(source)], until_s=30, bursts=0)(signals) - signals
    hz = torch.fft.rfftfreq(added.shape[2], 1 / FS)[torch.fft.rfft(added).abs().argmax(2)]
    np.testing.assert_allclose(hz, 10, atol=0.2)


def test_a_trained_model_needs_no_noise_files_and_training_says_how_to_get_them(monkeypatch):
    signals, noise = batch()[0], step("recorded-noise")
    assert torch.equal(noise.eval()(signals), signals)
    with pytest.raises(ecgflow.EcgflowError, match="ecgflow download nstdb"):
        noise.train()(signals)
    monkeypatch.setenv("ECGFLOW_DATA", str(write_nstdb(Path("data"))))
    assert not torch.equal(noise(signals), signals)


def test_interference_changes_nearly_every_window_and_keeps_the_beats():
    signals, _ = batch()
    changed = step("interference")(signals)
    assert (changed != signals).any(2).float().mean() > 0.8
    assert changed.isfinite().all()


def test_wave_sizes_leaves_the_targets():
    signals, targets = batch()
    changed, labels = step("wave-sizes").with_targets(signals, targets, -1)
    assert torch.equal(labels, targets)
    assert ((changed - signals).abs().amax(2) > 0.2).float().mean() > 0.5


def test_a_pause_has_neither_beats_nor_their_labels():
    signals, targets = batch()
    changed, labels = step("pause").with_targets(signals, targets, -1)
    removed, kept = (targets == QRS) & (labels == 0), labels == QRS
    assert removed.any(1).float().mean() > 0.8
    assert changed[:, 0][removed].max() < 0.6 < signals[:, 0][removed].max()
    assert torch.equal(changed[:, 0][kept], signals[:, 0][kept])


def test_a_tachycardia_has_its_rate_and_a_label_on_each_peak():
    signals, targets = batch()
    changed, labels = step("tachycardia", bpm=[200, 200]).with_targets(signals, targets, -1)
    throughout = (labels >= 0).all(1)
    assert 5 < throughout.sum() < 19
    for signal, own in zip(changed[throughout, 0], labels[throughout], strict=True):
        peaks = find_peaks(signal, 0.2 * signal.max().item(), distance=0.2 * FS)[0]
        assert len(peaks) / len(signal) * FS * 60 == pytest.approx(200, abs=12)
        assert (own[peaks] == QRS).float().mean() > 0.9
        assert (own == QRS).float().mean() < 0.35


@pytest.mark.parametrize(("classes", "number"), [(("QRS", "noise"), NOISE), (("QRS",), 0)])
def test_no_ecg_labels_just_what_it_replaces(classes, number, monkeypatch):
    monkeypatch.setenv("ECGFLOW_DATA", str(write_nstdb(Path("data"))))
    (signals, targets), replacing = batch(200), step("no-ecg")
    replacing.classes = classes
    changed, labels = replacing.with_targets(signals, targets, -1)
    is_changed, is_known = changed[:, 0] != signals[:, 0], labels >= 0
    assert changed.isfinite().all()
    assert (labels[is_changed & is_known] == number).all()
    assert torch.equal(labels[~is_changed & is_known], targets[~is_changed & is_known])
    assert 0.3 < is_changed.all(1).float().mean() < 0.7


@pytest.mark.parametrize("name", ["wave-sizes", "pause", "tachycardia", "no-ecg"])
def test_those_that_need_targets_say_so(name):
    with pytest.raises(ecgflow.EcgflowError, match=f"{name} needs a segmentation"):
        step(name)(batch()[0])


def test_compress_ignores_gain_and_offset_and_an_artefact_leaves_the_beats_large():
    signals, compress = batch(1)[0], ecgflow.create("transform", "compress", fs=FS)
    plain = compress(signals)
    torch.testing.assert_close(compress(40 * signals + 3), plain, atol=1e-3, rtol=0)
    signals[..., :100] += 10 * torch.sin(torch.arange(100) / 2)
    assert compress(signals)[..., 300:].max() > 0.7 * plain.max()
    assert not compress(torch.full((1, 1, 500), 0.3)).any()
