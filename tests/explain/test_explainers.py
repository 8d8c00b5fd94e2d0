"""The explainers, the axes and the checks, on networks whose answers are known."""

from dataclasses import fields

import numpy as np
import pytest
import torch
from helpers import FOR_SIGNALS, linear, small_network
from scipy.signal import spectrogram
from sklearn.calibration import calibration_curve
from torch import nn

import ecgflow
from ecgflow.explain.attributor import Attributor
from ecgflow.explain.axes import find_axes
from ecgflow.explain.examples import Maps
from ecgflow.explain.output import LogOdds
from ecgflow.explain.summary import bands, main_band
from ecgflow.metrics.calibration import reliability
from ecgflow.tasks.multiclass import MultiClass
from ecgflow.transforms.pipeline import Pipeline
from ecgflow.utils.components import Component

FS, SAMPLES = 128, 512
EXPLAINERS = ecgflow.available("explainer")
BRIEF = {
    "shap": {"samples": 3},
    "integrated-gradients": {"baselines": 1, "steps": 3},
    "occlusion": {"baselines": 1, "patches": 2},
}


class Step(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def attributor(name, backbone, background, **options):
    axes = find_axes(nn.Sequential(), background[0].flatten(0, -2), FS)
    if background.ndim > 3:
        unflatten = Step(lambda x: x.view(-1, *background.shape[1:]))
        axes = find_axes(nn.Sequential(unflatten), background[0].flatten(0, -2), FS)
    component = Component.resolve("explainer", name, options)
    return Attributor(component, LogOdds(backbone, MultiClass("ABC")), background, axes, 4, seed=0)


def in_place(input_shape, num_classes):
    layers = [nn.ReLU(inplace=True), nn.Conv2d(input_shape[0], 4, 3), nn.ReLU(inplace=True)]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(2), *linear((4, 2, 2), num_classes))


# A segmentation refuses an explainer.
CLASSIFIERS = [name for name in ecgflow.available("backbone") if name != "unet1d"]


@pytest.mark.parametrize("backbone", [*CLASSIFIERS, "timm/resnet10t", "timm/test_vit", "in-place"])
def test_every_explainer_works_on_every_backbone(backbone):
    ecgflow.register("backbone", "in-place")(in_place)
    shapes = dict.fromkeys(FOR_SIGNALS, (2, 300)) | {"alexnet": (3, 63, 63)}
    shape = shapes.get(backbone, (3, 32, 32))
    options = {"first_units": 8, "second_units": 8} if backbone == "lstm" else {}
    network = ecgflow.create("backbone", backbone, input_shape=shape, num_classes=2, **options)
    background, input = torch.randn(3, *shape), torch.randn(shape)
    original = input.clone()
    for name in EXPLAINERS:
        given = {"model": LogOdds(network, MultiClass("ABC")).eval(), "background": background}
        explain = ecgflow.create("explainer", name, **given, **BRIEF.get(name, {}))
        # Grad-CAM keeps only what speaks for a class, which may be nothing for one of the two.
        maps = np.stack([explain(input, target) for target in (0, 1)])
        assert maps.shape[1:] == shape
        assert np.ptp(maps, axis=-1).any(), name
        assert not np.array_equal(*maps), name
    assert torch.equal(input, original)
    assert all(parameter.grad is None for parameter in network.parameters())


def test_the_tuned_oznet_gets_the_plain_ones_maps(monkeypatch):
    monkeypatch.delattr("ecgflow.kernels.fourier_conv.FourierConvolution._of_weights")  # Unneeded.
    shape = (3, 227, 227)
    tuned, plain = (
        ecgflow.create("backbone", "oznet", input_shape=shape, num_classes=2, tuned=tuned)
        for tuned in (True, False)
    )
    plain.load_state_dict(tuned.state_dict())
    assert tuned.blocks[2]._suits_the_kernels(torch.empty(4, 128, 55, 55))
    background, input = torch.rand(2, *shape), torch.rand(shape)
    maps = [
        ecgflow.create("explainer", "shap", model=net, background=background, samples=4)(input, 1)
        for net in (tuned, plain)
    ]
    assert (maps[0] - maps[1]).norm() < 0.02 * maps[1].norm()
    assert all(weight.requires_grad for weight in tuned.parameters())


def test_the_explained_output_is_the_log_odds_even_where_the_network_is_sure():
    logits = torch.tensor([[1.0, -2.0, 0.5], [300.0, 0.0, 0.0]])
    found = LogOdds(nn.Identity(), MultiClass("ABC"))(logits)
    torch.testing.assert_close(found[0], logits[0].softmax(0).logit())
    assert found[1, 0] == pytest.approx(300 - np.log(2))


@pytest.mark.parametrize(
    ("name", "options", "tolerance"),
    [("shap", {"samples": 2000}, 0.1), ("integrated-gradients", {"baselines": 8}, 1e-5)],
)
def test_a_linear_model_gets_its_exact_shapley_values(name, options, tolerance):
    network, background, input = linear((1, 64), 2), torch.randn(8, 1, 64), torch.randn(1, 64)
    state = np.random.get_state()[1].copy()
    found = attributor(name, network, background, **options)(input, 1)
    weight = (network[1].weight[1] - network[1].weight[0]).detach()
    expected = (weight * (input - background.mean(0))).numpy()
    assert np.linalg.norm(found.attribution - expected) < tolerance * np.linalg.norm(expected)
    assert found.output - found.baseline_output == pytest.approx(expected.sum(), abs=1e-5)
    assert np.array_equal(np.random.get_state()[1], state)


def test_expected_gradients_are_shaps_own_with_less_noise():
    import shap

    network = nn.Sequential(nn.Flatten(), nn.Linear(12, 32), nn.Tanh(), nn.Linear(32, 2))
    background, input = 2 * torch.randn(64, 1, 12), 2 * torch.randn(1, 12)
    theirs = shap.GradientExplainer(network, background, batch_size=5000)

    def errors(found):
        return np.linalg.norm(np.array(found) - exact, axis=(1, 2)) / np.linalg.norm(exact)

    def ours(samples, seed):
        given = {"model": network, "background": background, "samples": samples, "seed": seed}
        return ecgflow.create("explainer", "shap", **given)(input, 1).numpy()

    exact = theirs.shap_values(input[None], 20_000, rseed=0)[0, ..., 1]
    few = [ours(100, seed) for seed in range(20)]
    random = [theirs.shap_values(input[None], 100, rseed=seed)[0, ..., 1] for seed in range(20)]
    assert errors([ours(2000, 0), np.mean(few, 0)]).max() < 0.03
    assert errors(few).mean() < 0.7 * errors(random).mean()


@pytest.mark.parametrize("name", ["shap", "integrated-gradients", "occlusion"])
def test_a_map_compares_with_real_windows_and_not_with_their_mean(name):
    """This network's class 1 is a flat signal, which the mean of any windows resembles."""
    flatness = Step(lambda x: -x.square().sum((1, 2))[:, None] * torch.tensor([0.0, 1.0]))
    background = torch.ones(4, 1, 64) * torch.tensor([1, -1, 1, -1]).view(4, 1, 1)
    found = attributor(name, flatness, background)(torch.full((1, 64), 0.1), 1)
    assert (found.attribution > 0).all()


@pytest.mark.parametrize("name", EXPLAINERS)
def test_a_map_lies_on_the_part_that_the_network_uses(name):
    network = nn.Sequential(
        nn.Conv2d(1, 1, 1, bias=False), nn.ReLU(inplace=True), *linear((1, 32, 32), 2)
    )
    nn.init.ones_(network[0].weight)
    network[3].weight.data = torch.tensor([0.0, 1.0])[:, None].expand(2, 32 * 32).clone()
    input = torch.zeros(1, 32, 32)
    input[0, 4:8, 20:28] = 1
    found = attributor(name, network, torch.zeros(2, 1, 32, 32))(input, 1)
    assert found.attribution[0, 2:10, 18:30].sum() == pytest.approx(found.attribution.sum())
    assert found.attribution.sum() > 0
    assert np.isnan(found.baseline_output) == (name in ("grad-cam", "occlusion"))


@pytest.mark.parametrize(
    ("explain", "fewest", "most"),
    [
        (lambda exact: exact, 100, 100),
        (lambda exact: -exact, 0, 0),
        (torch.zeros_like, 1, 12),
        (torch.randn_like, 1, 12),
    ],
    ids=["right", "reversed", "blank", "noise"],
)
def test_a_meaningless_map_passes_the_deletion_check_one_time_in_twenty(explain, fewest, most):
    network = linear((1, 64), 2)
    weight = (network[1].weight[0] - network[1].weight[1]).detach()
    ecgflow.register("explainer", "mine")(lambda: lambda input, target: explain(weight * input))
    attribute = attributor("mine", network, torch.zeros(4, 1, 64))
    found = [attribute(input, 0) for input in torch.randn(100, 1, 64)]
    passed = sum(each.masked_top.mean() < each.masked_random.mean(1).min() for each in found)
    assert fewest <= passed <= most


def test_grad_cam_places_a_cause_rightly_where_convolutions_have_no_padding():
    layers = [nn.Conv1d(1, 1, 101, 3, bias=False), nn.MaxPool1d(2), nn.Conv1d(1, 1, 21, bias=False)]
    network = nn.Sequential(*layers, nn.AdaptiveAvgPool1d(1), *linear((1,), 2))
    for layer in (layers[0], layers[2]):
        layer.weight.data = torch.hann_window(layer.kernel_size[0], periodic=False).view(1, 1, -1)
    network[-1].weight.data = torch.tensor([[0.0], [1.0]])
    input = torch.zeros(1, 500)
    input[0, 150] = 1
    found = attributor("grad-cam", network, torch.zeros(1, 1, 500))(input, 1)
    assert found.attribution.argmax() == pytest.approx(150, abs=6)


@pytest.mark.parametrize("name", EXPLAINERS)
def test_no_pass_is_larger_than_a_batch(name):
    network, sizes = in_place((1, 16, 16), 2), []
    network.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    options = {} if name == "grad-cam" else {"batch_size": 4}
    attributor(name, network, torch.rand(50, 1, 16, 16), **options)(torch.rand(1, 16, 16), 0)
    assert max(sizes) == 4


def test_grad_cam_takes_a_layer_and_says_when_it_has_none():
    background = torch.rand(2, 1, 16, 16)
    network = in_place((1, 16, 16), 2)
    chosen = attributor("grad-cam", network, background, layer="3")
    assert any(chosen(background[0], target).attribution.any() for target in (0, 1))
    assert attributor("grad-cam", network, background).layer == "2"
    with pytest.raises(ecgflow.EcgflowError, match="'5' is none"):
        attributor("grad-cam", network, background, layer="5")
    with pytest.warns(ecgflow.EcgflowWarning, match="no convolution or recurrent layer"):
        attributor("grad-cam", linear((1, 16, 16), 2), background)(background[0], 0)


def burst(hz, at_s):
    times = torch.arange(SAMPLES) / FS
    return torch.cos(2 * torch.pi * hz * times) * torch.exp(-(((times - at_s) / 0.3) ** 2))


LATER_STEPS = {
    "nothing": lambda x: x,
    "flip rows": lambda x: x.flip(2),
    "flip both": lambda x: x.flip(2, 3),
    "transpose and flip": lambda x: x.mT.flip(3),
    "nearest": lambda x: nn.functional.interpolate(x, (150, 90), mode="nearest-exact"),
    "standardise": lambda x: (x - x.mean()) / x.std(),
}


@pytest.mark.parametrize("later", LATER_STEPS)
@pytest.mark.parametrize("size", [None, 40, 227])
@pytest.mark.parametrize(
    "transform",
    [
        "cwt",
        {"name": "cwt", "frequencies": [float(hz) for hz in range(2, 40)]},
        {"name": "stft", "length": 64, "overlap": 0.9},
    ],
    ids=["cwt", "rising", "stft"],
)
def test_a_burst_is_found_at_its_own_frequency_and_time(transform, size, later):
    image = [{"name": "image", "size": size, "colormap": "gray"}] if size else []
    steps = Pipeline([transform, *image], FS, 2, SAMPLES).steps.append(Step(LATER_STEPS[later]))
    signal = torch.stack([burst(20, 1.0), burst(6, 2.9)])
    axes, input = find_axes(steps, signal, FS), steps(signal[None])[0]
    input = (input - input.amin()) ** 4
    maps = axes.to_map(input)
    assert float(maps.sum()) == pytest.approx(float(input.sum()), rel=1e-4)
    assert (np.diff(axes.frequencies) > 0).all()
    for values in (maps, axes.picture(signal) ** 4):
        for lead, (hz, at_s) in zip(values.numpy(), [(20, 1.0), (6, 2.9)], strict=True):
            weights = lead * (lead > lead.max() / 10)
            assert np.average(axes.frequencies, weights=weights.sum(1)) == pytest.approx(
                hz, rel=0.05
            )
            assert np.average(axes.times, weights=weights.sum(0)) == pytest.approx(at_s, abs=0.04)


def test_the_segments_of_a_spectrogram_lie_where_scipy_has_them():
    stft = ecgflow.create("transform", "stft", fs=FS, length=64, overlap=0.75)
    expected = spectrogram(np.zeros(500), FS, nperseg=64, noverlap=48)[1]
    # SciPy's middle is half a sample later: it counts to the end of the last sample.
    np.testing.assert_allclose(stft.times(500), expected - 0.5 / FS)
    assert len(expected) == stft(torch.zeros(1, 1, 500)).shape[-1]


@pytest.mark.parametrize(
    "step", [lambda x: x[..., 8:, :], lambda x: x.flatten(1), torch.zeros_like]
)
def test_a_pipeline_that_cannot_be_followed_gets_no_axes(step):
    steps = Pipeline(["cwt", {"name": "image", "size": 64}], FS, 1, SAMPLES).steps.append(
        Step(step)
    )
    axes = find_axes(steps, burst(20, 1)[None], FS)
    assert np.isnan([*axes.frequencies, *axes.times]).all()
    assert axes.picture(burst(20, 1)[None]).shape == (1, len(axes.frequencies), len(axes.times))


def test_a_window_that_is_cropped_before_its_transform_gets_no_axes():
    steps = nn.Sequential(Step(lambda x: x[..., 200:]), ecgflow.create("transform", "cwt", fs=FS))
    assert np.isnan(find_axes(steps, burst(20, 3)[None], FS).times).all()


def test_the_band_is_the_narrowest_that_holds_most():
    rng, frequencies = np.random.default_rng(0), np.arange(1.0, 21)
    for profile in rng.normal(0.3, 1, (200, 20)):
        positive, band = profile.clip(min=0), main_band(profile, frequencies)
        narrowest = min(
            end - start
            for start in range(20)
            for end in range(start, 21)
            if positive[start:end].sum() > positive.sum() / 2
        )
        inside = (frequencies >= band.low_hz) & (frequencies <= band.high_hz)
        assert inside.sum() == narrowest
        assert 0.5 < band.share == pytest.approx(positive[inside].sum() / positive.sum())
    assert main_band(np.array([-3.0, 1.0]), frequencies[:2]).positive == 0.25
    assert np.isnan(main_band(-np.ones(20), frequencies).low_hz)


def test_calibration_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    confidence = np.r_[rng.uniform(0.3, 1, 5000), 0.5, 1]
    correct = rng.random(len(confidence)) < confidence - 0.2
    bins = reliability(confidence, correct)
    expected = calibration_curve(correct, confidence, n_bins=10)
    np.testing.assert_allclose([bins.accuracy, bins.confidence], expected)
    assert bins.error == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("name", ecgflow.available("explainer"))
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_an_explainer_works_where_gradients_are_switched_off(name, mode):
    torch.manual_seed(0)
    model, inputs = small_network().eval(), torch.randn(5, 1, 64)

    def explained():
        own = inputs + 0
        return ecgflow.create("explainer", name, model=model, background=own[1:])(own[0], 1)

    expected = explained()
    with mode():
        torch.testing.assert_close(explained(), expected)


def test_the_band_at_the_qrs_counts_only_what_speaks_for_a_class_there():
    frequencies, times = np.arange(1.0, 41), np.arange(200) / 100
    attribution = np.zeros((1, 1, 40, 200), np.float32)
    attribution[..., 4, :80] = 1  # 5 Hz, well before the beat.
    attribution[..., 29, 95:100], attribution[..., 29, 100:105] = 1, -1  # 30 Hz, which cancels.
    given = {"attribution": attribution, "frequency_hz": frequencies[None], "time_s": times[None]}
    given |= {"signal": np.zeros((1, 1, 200)), "fs": np.array([100.0])}
    maps = Maps(**{field.name: given.get(field.name, np.array(["A"])) for field in fields(Maps)})
    band = bands(maps, ["A"], around_beats=True).iloc[0]
    assert (band.peak_hz, band.qrs_peak_hz) == (5, 30)
    assert "qrs_peak_hz" not in bands(maps, ["A"])
