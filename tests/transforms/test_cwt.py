import numpy as np
import ptwt
import pytest
import pywt
import torch

import ecgflow

FS = 128
FREQUENCIES = [40.0, 20.0, 7.3, 1.1]
MORSE_PEAK = (20 / 3) ** (1 / 3)
PARAMETERS = {"cmor": "cmor1.5-1.0", "shan": "shan1.5-1.0", "fbsp": "fbsp2-1.0-0.5"}
PTWT_WAVELETS = [PARAMETERS.get(name, name) for name in pywt.wavelist(kind="continuous")]


def bump(w):
    u2 = ((w - 5) / 0.6) ** 2
    return np.where(u2 < 1, 2 * np.exp(1 - 1 / np.maximum(1 - u2, 1e-300)), 0)


CLOSED_FORMS = {
    "amor": (6, lambda w: 2 * np.exp(-((w - 6) ** 2) / 2)),
    "bump": (5, bump),
    "morse": (MORSE_PEAK, lambda w: 2 * (w / MORSE_PEAK) ** 20 * np.exp(MORSE_PEAK**3 - w**3)),
}


def cwt(wavelet="amor", **options):
    return ecgflow.create("transform", "cwt", fs=FS, wavelet=wavelet, **options)


def noise(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("samples", [200, 333])
@pytest.mark.parametrize("wavelet", PTWT_WAVELETS)
def test_equals_ptwt(wavelet, samples):
    signals = noise(3, 2, samples)
    scales = pywt.frequency2scale(wavelet, np.array(FREQUENCIES) / FS, precision=12)
    coefficients, hertz = ptwt.cwt(signals, scales, wavelet, sampling_period=1 / FS)
    expected = coefficients.abs().permute(1, 2, 0, 3)
    transform = cwt(wavelet, frequencies=FREQUENCIES)

    np.testing.assert_allclose(transform.frequencies, hertz)
    torch.testing.assert_close(transform(signals), expected, rtol=0, atol=1e-11)
    torch.testing.assert_close(transform(signals.float()), expected.float(), rtol=0, atol=1e-5)


@pytest.mark.parametrize("samples", [500, 333])
@pytest.mark.parametrize("wavelet", CLOSED_FORMS)
def test_equals_the_closed_form(wavelet, samples):
    peak, response = CLOSED_FORMS[wavelet]
    signals, half = noise(2, 1, samples), samples // 2
    padded = np.pad(signals.numpy(), [(0, 0), (0, 0), (half, half)], "symmetric")
    w = 2 * np.pi * np.fft.fftfreq(padded.shape[-1])
    result = cwt(wavelet, frequencies=FREQUENCIES)(signals)
    for row, hertz in enumerate(FREQUENCIES):
        scale = peak * FS / (2 * np.pi * hertz)
        filtered = np.fft.ifft(np.fft.fft(padded) * (w > 0) * response(scale * abs(w)))
        np.testing.assert_allclose(result[:, :, row], abs(filtered)[..., half:-half], atol=1e-11)


@pytest.mark.parametrize("wavelet", CLOSED_FORMS)
def test_a_unit_cosine_has_magnitude_one_at_its_own_frequency(wavelet):
    cosine = torch.cos(2 * torch.pi * 20 * torch.arange(1024) / FS)[None, None]
    middle = cwt(wavelet, frequencies=[40.0, 20.0, 10.0])(cosine)[0, 0, :, 400:600]
    torch.testing.assert_close(middle[1], torch.ones(200), rtol=0, atol=1e-3)
    assert middle[[0, 2]].max() < 0.02


@pytest.mark.parametrize(
    ("wavelet", "top", "spread"),
    [("amor", 0.368, 2**0.5), ("bump", 0.455, 5.85), ("morse", 0.434, 5.5)],
)
def test_default_frequencies_fall_ten_to_the_octave_down_to_the_largest_scale(wavelet, top, spread):
    transform = cwt(wavelet)
    rows = transform(noise(1, 1, 500)).shape[2]
    hertz = transform.frequencies
    scales = CLOSED_FORMS[wavelet][0] * FS / (2 * np.pi * hertz)
    assert len(hertz) == rows
    assert hertz[0] == pytest.approx(top * FS)
    np.testing.assert_allclose(hertz[:-1] / hertz[1:], 2**0.1)
    assert scales[-1] <= 500 / (2 * spread) < scales[-1] * 2**0.1


def test_a_range_sets_the_frequencies():
    np.testing.assert_allclose(cwt(low_hz=5, high_hz=40, voices=1).frequencies, [40, 20, 10, 5])


def test_filters_are_taken_from_ptwt_once(monkeypatch):
    calls, original = [], ptwt.cwt
    monkeypatch.setattr(ptwt, "cwt", lambda *a, **k: calls.append(1) or original(*a, **k))
    transform = cwt("morl")
    for batch in (1, 4, 2):
        transform(noise(batch, 1, 100))
    assert len(calls) == 1


def test_a_window_does_not_depend_on_its_batch():
    signals, transform = noise(30, 2, 500).float(), cwt()
    torch.testing.assert_close(transform(signals)[17:18], transform(signals[17:18]))


def test_gradients_work_after_a_first_call_in_inference_mode():
    transform, signals = cwt(frequencies=FREQUENCIES), noise(1, 1, 24)
    with torch.inference_mode():
        transform(signals)
    assert torch.autograd.gradcheck(transform, signals.requires_grad_())


@pytest.mark.parametrize("wavelet", ["amor", "morl"])
def test_follows_the_batch_to_its_device(wavelet):
    result = cwt(wavelet, frequencies=FREQUENCIES)(torch.empty(2, 3, 100, device="meta"))
    assert (result.device.type, result.shape) == ("meta", (2, 3, 4, 100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wavelet": "amour"}, "Did you mean 'amor'"),
        ({"wavelet": "db4"}, "Unknown wavelet"),
        ({"wavelet": "gaus99"}, "gaus99"),
        ({"frequencies": [100.0]}, "at most 64 Hz"),
        ({"frequencies": []}, "at least one"),
        ({"frequencies": [5.0], "low_hz": 2}, "not both"),
        ({"low_hz": 30, "high_hz": 10}, "no frequencies"),
        ({"voices": 0}, "voices must be a positive"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ecgflow.EcgflowError, match=message):
        cwt(**options)
