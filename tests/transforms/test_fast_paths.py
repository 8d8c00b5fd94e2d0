"""The transforms' fast paths against their plain ones, which other tests tie to references."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad

import ecgflow
from ecgflow.datasets.simulated import simulate
from ecgflow.kernels import running
from ecgflow.kernels.filter_bank import FilterBank
from ecgflow.transforms.image import Image

WAVELETS = ["amor", "morse", "bump", "morl", "cmor1.5-1.0", "shan1.5-1.0", "gaus3"]
CWT_TOLERANCE = 1e-5  # Of a map's largest value.


@pytest.fixture(autouse=True)
def for_two_signals(monkeypatch):
    monkeypatch.setattr("ecgflow.transforms.cwt._FEWEST_COMPILED", 2)


def cwt(wavelet="amor", **options):
    return ecgflow.create("transform", "cwt", fs=128, wavelet=wavelet, **options)


def signals_of(samples):
    """Noise, an ECG on an offset, and a spike at each end: [4, 1, samples]."""
    rng = np.random.default_rng(0)
    ecg = simulate("ARR", samples / 250 + 1, rng)[:samples, 0] + 1
    rows = [rng.normal(size=samples), ecg, *np.zeros((2, samples))]
    rows[2][0] = rows[3][-1] = 1
    return torch.tensor(np.array(rows), dtype=torch.float32)[:, None]


def error_of(transform, inputs):
    exact = transform(inputs.double())
    return ((transform(inputs) - exact).abs() / exact.amax((2, 3), keepdim=True)).max()


@pytest.fixture
def calls(monkeypatch):
    """The names of the fast paths that have run."""
    seen = set()

    def spy(owner, method):
        real = getattr(owner, method)
        monkeypatch.setattr(owner, method, lambda *a: seen.add(owner.__name__) or real(*a))

    for owner, method in ((FilterBank, "__call__"), (Image, "_tuned")):
        spy(owner, method)
    return seen


@pytest.mark.parametrize("samples", [128, 131, 500, 865, 2003])
@pytest.mark.parametrize("wavelet", WAVELETS)
def test_the_tuned_cwt_equals_the_plain_one(wavelet, samples, calls):
    assert error_of(cwt(wavelet), signals_of(samples)) < CWT_TOLERANCE
    assert calls


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    wavelet=st.sampled_from(WAVELETS[:4]),
    samples=st.integers(128, 700),
    frequencies=st.lists(st.floats(0.01, 64), min_size=1, max_size=6),
)
def test_so_it_does_for_any_length_and_frequencies_in_any_order(wavelet, samples, frequencies):
    torch.manual_seed(0)
    # Very low rows can be empty, so one row is sure to give the map a scale.
    rows = [*np.clip(frequencies, 0.5 if wavelet == "morl" else 0, 64), 30.0]
    assert error_of(cwt(wavelet, frequencies=rows), torch.randn(2, 1, samples)) < CWT_TOLERANCE


@pytest.mark.parametrize("samples", [500, 865])
def test_each_row_is_right_on_its_own_scale(samples):
    transform, noise = cwt(), signals_of(samples)[[0, 0]]
    exact = transform(noise.double())
    assert ((transform(noise) - exact).abs().amax(3) / exact.amax(3)).max() < 1e-4


@pytest.mark.parametrize("samples", [500, 865])
@pytest.mark.parametrize("wavelet", WAVELETS[:4])
def test_a_drift_that_dwarfs_its_map_leaks_in_no_more_than_a_millionth(wavelet, samples):
    transform, drift = cwt(wavelet, low_hz=2), torch.linspace(-1, 1, samples).expand(2, 1, -1)
    torch.testing.assert_close(
        transform(drift), transform(drift.double()).float(), rtol=0, atol=1e-6
    )


@pytest.mark.parametrize("wavelet", WAVELETS[:3])
@pytest.mark.parametrize("name", ["mitdb/100", "mitdb/208", "ludb/data/1", "chfdb/chf01"])
def test_so_it_does_on_real_recordings_also_in_raw_units(name, wavelet, physionet):
    lead = torch.from_numpy(ecgflow.read(physionet / name).signal[0, :5000])
    for samples in (128, 151, 256, 500, 865):
        windows = lead.unfold(0, samples, 200)[:, None]
        for signals in (windows, 200 * windows + 32768):
            assert error_of(cwt(wavelet), signals) < 2 * CWT_TOLERANCE


def test_chunks_keep_windows_and_leads_in_their_places():
    transform, signals = cwt(), torch.randn(45, 3, 300) * torch.rand(45, 3, 1)
    assert error_of(transform, signals) < CWT_TOLERANCE
    maps = transform(signals)
    torch.testing.assert_close(Image()(maps), plain(Image(), maps), rtol=0, atol=1e-5)


@pytest.mark.parametrize("samples", [100, 500, 512, 865])
def test_a_flat_line_is_blank_and_a_missing_sample_stays_in_its_window(samples):
    signals = signals_of(samples)
    signals[0], signals[1, 0, 50] = -0.145, torch.nan
    images = Image(colormap="gray")(maps := cwt()(signals))
    for result in (maps, images):
        assert (result[0] == 0).all()
        assert result[1].isnan().all()
        assert result[2:].isfinite().all()


def plain(transform, inputs):
    return transform(inputs.clone().requires_grad_()).detach()


@pytest.mark.parametrize("colormap", ["jet", "gray", "magnitude"])
@pytest.mark.parametrize(
    ("rows", "columns", "size"),
    [(61, 500, 227), (300, 9, 67), (32, 32, 32), (1, 40, 8), (40, 1, 50), (5, 7, 1), (1, 1, 4)],
)
def test_the_tuned_image_equals_the_plain_one(rows, columns, size, colormap, calls):
    maps, image = 80 * torch.rand(3, 2, rows, columns) - 100, Image(size, colormap)
    maps[1, 0] = 0.1
    expected = plain(image, maps)
    assert not calls
    result = image(maps)
    assert calls == {"Image"}
    assert result.is_contiguous()
    assert 0 <= result.min() <= result.max() <= 1
    torch.testing.assert_close(result, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("offset", [-1000, -2.5, 1.9, 1000])
def test_an_offset_does_not_blur_an_image(offset):
    maps = torch.rand(2, 1, 64, 500) + offset
    torch.testing.assert_close(Image()(maps), plain(Image(), maps), rtol=0, atol=1e-5)


def test_an_input_is_left_as_it_was():
    maps, signals = torch.rand(2, 1, 8, 8), signals_of(200)
    before = maps.clone(), signals.clone()
    Image(8)(maps), cwt()(signals)
    torch.testing.assert_close((maps, signals), before, rtol=0, atol=0)


def test_gradients_take_the_plain_forms_and_are_the_slopes_of_the_tuned_ones(calls):
    torch.manual_seed(0)
    maps = torch.rand(1, 1, 20, 50)
    maps[0, 0, 0, :2] = torch.tensor([-1.0, 2.0])  # The range then has no kink nearby.
    for transform, inputs in ((cwt(), signals_of(500)), (Image(32, "gray"), maps)):
        calls.clear()
        outputs = transform(inputs.requires_grad_())
        weights = torch.rand_like(outputs).double()
        (gradient,) = torch.autograd.grad((outputs.square() * weights).sum(), inputs)
        assert not calls
        step = 0.02 * gradient / gradient.norm()
        with torch.no_grad():
            rise = transform(inputs + step).square() - transform(inputs - step).square()
        assert calls
        expected = 2 * float((gradient * step).sum())
        assert float((rise * weights).sum()) == pytest.approx(expected, rel=1e-3)


def test_vmap_and_forward_mode_gradients_work():
    for transform, inputs in ((cwt(), signals_of(200)), (Image(8), torch.rand(2, 1, 9, 20))):
        mapped = torch.vmap(transform)(torch.stack([inputs, inputs]))
        torch.testing.assert_close(mapped[1], plain(transform, inputs))
        direction = torch.randn_like(inputs)
        _, expected = torch.autograd.functional.jvp(transform, inputs, direction)
        with forward_ad.dual_level():
            dual = forward_ad.unpack_dual(transform(forward_ad.make_dual(inputs, direction)))
        for slope in (dual.tangent, torch.func.jvp(transform, (inputs,), (direction,))[1]):
            torch.testing.assert_close(slope, expected, rtol=0, atol=1e-4)


def test_a_lowered_matmul_precision_does_not_reach_the_cwt():
    torch.set_float32_matmul_precision("medium")
    try:
        assert error_of(cwt(), signals_of(500)) < CWT_TOLERANCE
    finally:
        torch.set_float32_matmul_precision("highest")


def test_torch_export_sees_the_plain_forms(calls):
    transform, signals = torch.nn.Sequential(cwt(), Image(16)), signals_of(200)
    expected = plain(transform, signals)
    exported = torch.export.export(transform, (signals,)).module()
    assert not calls
    torch.testing.assert_close(exported(signals), expected)


def test_the_filters_are_laid_out_once_for_each_length_and_never_for_one_window(monkeypatch):
    lengths, real = [], FilterBank.__init__
    monkeypatch.setattr(FilterBank, "__init__", lambda *a: lengths.append(a[2]) or real(*a))
    transform = cwt(low_hz=4)
    for batch, samples in ((1, 300), (2, 200), (4, 200), (2, 220), (3, 200)):
        transform(torch.randn(batch, 1, samples))
    assert lengths == [200, 220]


@pytest.mark.parametrize("has_openmp", [True, False])
def test_threads_share_the_rows_with_torchs_openmp_or_without(has_openmp, monkeypatch):
    transform, signals = cwt(), torch.randn(20, 1, 200)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    alone = transform(signals).clone()
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if not has_openmp:
        monkeypatch.setattr(running, "_torchs_openmp", lambda: None)
    assert torch.equal(transform(2 * signals), 2 * alone)

    def interrupted(share, first, end, room):
        if share == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        running.in_threads(interrupted, 3)
