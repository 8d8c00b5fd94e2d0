import pytest
import torch
from torch import nn

import ecgflow
from ecgflow.backbones import large_conv
from ecgflow.backbones.taps import forward_with_taps, tap_names


def oznet(size=227, **options):
    shape = (3, size, size)
    return ecgflow.create("backbone", "oznet", input_shape=shape, num_classes=3, **options)


@pytest.fixture
def fourier_calls(monkeypatch):
    """The kernel size of every convolution that takes the Fourier path."""
    calls, original = [], large_conv.fourier_conv2d

    def counted(images, weight):
        calls.append(weight.shape[-1])
        return original(images, weight)

    monkeypatch.setattr(large_conv, "fourier_conv2d", counted)
    return calls


def tuned_and_plain(size):
    torch.manual_seed(0)
    tuned, plain = oznet(size, dropout=0.0), oznet(size, dropout=0.0, tuned=False)
    for block in plain.blocks:
        nn.init.normal_(block.norm.weight)  # Negative scales, too.
        nn.init.normal_(block.norm.bias)
    tuned.load_state_dict(plain.state_dict())
    return tuned, plain


def test_has_the_published_shapes_and_size():
    network, maps = oznet().to("meta"), torch.empty(2, 3, 227, 227, device="meta")
    shapes = [(maps := block(maps)).shape[1:3] for block in network.blocks]
    assert shapes == [(64, 112), (128, 55), (128, 27), (256, 13), (128, 6), (128, 3), (128, 1)]
    assert round(sum(p.numel() for p in network.parameters()) / 1e6, 2) == 5.59


@pytest.mark.parametrize("size", [3, 19, 64, 224, 300])
def test_takes_other_sizes(size):
    assert oznet(size).to("meta")(torch.empty(2, 3, size, size, device="meta")).shape == (2, 3)


@pytest.mark.parametrize(
    ("height", "width", "kernel"),
    [(55, 55, 13), (27, 27, 7), (10, 17, 7), (17, 10, 7), (4, 1, 13), (1, 1, 13), (6, 6, 1)],
)
def test_fourier_convolution_equals_conv2d(height, width, kernel):
    images = torch.randn(2, 3, height, width, dtype=torch.float64, requires_grad=True)
    weight = torch.randn(4, 3, kernel, kernel, dtype=torch.float64, requires_grad=True)
    ours = large_conv.fourier_conv2d(images, weight)
    reference = nn.functional.conv2d(images, weight, padding="same")
    upstream = torch.randn_like(reference)
    torch.testing.assert_close(ours, reference, rtol=0, atol=1e-10)
    torch.testing.assert_close(
        torch.autograd.grad(ours, (images, weight), upstream),
        torch.autograd.grad(reference, (images, weight), upstream),
        rtol=0,
        atol=1e-10,
    )


def test_tuned_equals_plain_in_outputs_gradients_and_statistics(monkeypatch, fourier_calls):
    # In float64, because in float32 a rounding error can move a pool's maximum, and its gradient.
    monkeypatch.setattr(large_conv.LargeConv2d, "fourier_is_faster", lambda *_: True)
    networks = [network.double() for network in tuned_and_plain(99)]
    images, results = torch.randn(3, 3, 99, 99, dtype=torch.float64, requires_grad=True), []
    for network in networks:
        logits = network(images)
        loss = nn.functional.cross_entropy(logits, torch.arange(3))
        gradients = torch.autograd.grad(loss, [images, *network.parameters()])
        results.append((logits, gradients, network.state_dict()))
    assert fourier_calls == [13, 7]
    assert results[0][1][0].abs().max() > 1e-4
    torch.testing.assert_close(results[0], results[1], rtol=1e-8, atol=1e-10)


def test_tuned_equals_plain_at_full_size_in_float32(fourier_calls):
    tuned, plain = tuned_and_plain(227)
    images = torch.randn(8, 3, 227, 227)
    with torch.no_grad():
        torch.testing.assert_close(tuned(images), plain(images), rtol=0, atol=1e-4)
    assert fourier_calls == [13, 7]


def test_the_fourier_path_stays_in_float32_under_autocast(fourier_calls):
    convolution, images = large_conv.LargeConv2d(4, 4, 13, True), torch.randn(16, 4, 55, 55)
    with torch.autocast("cpu"):
        mixed = convolution(images)
    assert fourier_calls == [13]
    torch.testing.assert_close(mixed, nn.Conv2d.forward(convolution, images), rtol=0, atol=1e-5)


@pytest.mark.parametrize("size", [(3, 3), (1, 20), (20, 5), (9, 9)])
def test_a_kernel_larger_than_its_map_has_right_gradients_in_bfloat16(size):
    convolution, images = large_conv.LargeConv2d(64, 64, 13, False), torch.randn(16, 64, *size)
    reference = nn.Conv2d.forward(convolution, images)
    torch.testing.assert_close(convolution(images), reference, rtol=0, atol=1e-5)
    with torch.autocast("cpu"):
        mixed = convolution(images)
    upstream = torch.randn_like(reference)
    (expected,) = torch.autograd.grad(reference, convolution.weight, upstream)
    (gradient,) = torch.autograd.grad(mixed, convolution.weight, upstream.bfloat16())
    assert (gradient - expected).abs().max() < 0.02 * expected.abs().max()


@pytest.mark.parametrize(("batch", "device"), [(1, "cpu"), (32, "meta")])
def test_the_plain_form_serves_one_image_and_other_devices(batch, device, fourier_calls):
    logits = oznet().to(device).eval()(torch.zeros(batch, 3, 227, 227, device=device))
    assert logits.shape == (batch, 3)
    assert fourier_calls == []


def test_taps_give_the_features_between_the_last_layers():
    network = oznet(19).eval()
    logits, taps = forward_with_taps(network, torch.randn(2, 3, 19, 19), tap_names(network))
    assert {tap: values.shape[1] for tap, values in taps.items()} == {
        "maxpool7": 128,
        "fc8": 4096,
        "features": 4096,
        "input": 3 * 19 * 19,
        "signal": 3 * 19 * 19,
    }
    torch.testing.assert_close(network.fc8(taps["maxpool7"]), taps["fc8"])
    torch.testing.assert_close(network.fc9(taps["features"]), logits)
    assert not any(module._forward_hooks for module in network.modules())


def test_a_tap_survives_a_later_in_place_layer():
    network = nn.Sequential(nn.Identity(), nn.ReLU(inplace=True), nn.Linear(2, 2))
    network.taps = {"before": "0"}
    _, taps = forward_with_taps(network, -torch.ones(1, 2), ["before"])
    assert taps["before"].tolist() == [[-1, -1]]


def test_a_backbone_without_a_linear_layer_needs_a_tap():
    with pytest.raises(ecgflow.EcgflowError, match="ran no linear layer"):
        forward_with_taps(nn.Flatten(), torch.ones(1, 2), ["features"])
