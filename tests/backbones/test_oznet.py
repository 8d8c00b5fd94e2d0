import copy

import pytest
import torch
from torch import nn

import ecgflow
from ecgflow.backbones.taps import forward_with_taps, tap_names
from ecgflow.kernels import conv_block as kernels


def oznet(size=227, **options):
    shape = (3, size, size)
    return ecgflow.create("backbone", "oznet", input_shape=shape, num_classes=3, **options)


@pytest.fixture
def compiled_blocks(monkeypatch):
    """The kernel size of every block that takes the compiled path."""
    calls, original = [], kernels.conv_block

    def counted(images, conv, *rest):
        calls.append(conv.kernel_size[0])
        return original(images, conv, *rest)

    monkeypatch.setattr(kernels, "conv_block", counted)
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


def block_and_reference(channels, kernel, padding, pool, trains):
    torch.manual_seed(0)
    conv, norm = nn.Conv2d(channels, 32, kernel, padding=padding), nn.BatchNorm2d(32).train(trains)
    for values in (norm.weight, norm.bias, norm.running_mean):
        nn.init.normal_(values)  # Negative scales, too.
    layers = nn.Sequential(conv, norm, nn.ReLU(), nn.MaxPool2d(pool, 2))
    return layers, copy.deepcopy(layers).double()


def assert_near(found, expected, share):
    for own, exact in zip(found, expected, strict=True):
        torch.testing.assert_close(
            own.double(), exact.double(), rtol=0, atol=1e-9 + share * exact.abs().max().item()
        )


@pytest.mark.parametrize("trains", [True, False])
@pytest.mark.parametrize(
    ("shape", "kernel", "padding", "pool"),
    [
        ((3, 3, 23, 30), 5, 1, 3),
        ((1, 1, 6, 270), 5, 1, 3),
        ((2, 16, 9, 8), 5, 1, 3),
        ((2, 36, 8, 7), 5, 1, 3),
        ((3, 16, 21, 18), 3, 1, 3),
        ((1, 48, 3, 4), 3, 1, 2),
        ((7, 32, 20, 17), 13, 6, 3),
        ((1, 16, 3, 4), 13, 6, 3),
        ((2, 272, 9, 12), 7, 3, 2),
    ],
)
def test_a_compiled_block_equals_torchs_layers_in_float64(
    shape, kernel, padding, pool, trains, monkeypatch
):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    own, exact = block_and_reference(shape[1], kernel, padding, pool, trains)
    images = torch.randn(shape, requires_grad=True)
    outputs = kernels.conv_block(images, *own[:2], pool), exact(images.double())
    upstream = torch.randn_like(outputs[0])
    found, expected = (
        [
            out,
            *torch.autograd.grad(out, [images, *layers.parameters()], upstream),
            *layers.buffers(),
        ]
        for out, layers in zip(outputs, (own, exact), strict=True)
    )
    assert_near(found, expected, 2e-5)


def test_a_compiled_block_has_second_derivatives_and_passes_nan_on():
    own, exact = block_and_reference(16, 3, 1, 3, True)
    images, results = torch.randn(2, 16, 9, 9, requires_grad=True), []
    for out, layers in (
        (kernels.conv_block(images, *own[:2], 3), own),
        (exact(images.double()), exact),
    ):
        (slope,) = torch.autograd.grad(out.square().sum(), images, create_graph=True)
        results.append(torch.autograd.grad(slope.square().sum(), layers[0].weight))
    assert_near(*results, 1e-4)
    images.data[0, 0, 4, 4] = torch.nan
    is_nan = kernels.conv_block(images, *own.eval()[:2], 3).isnan()
    assert is_nan[exact.eval()(images.double()).isnan()].all()
    assert is_nan.any((1, 2, 3)).tolist() == [True, False]


def test_tuned_equals_plain_at_full_size(compiled_blocks):
    tuned, plain = tuned_and_plain(227)
    images, results = torch.randn(2, 3, 227, 227), []
    for network in (tuned.eval(), plain.eval()):
        logits = network(images)
        results.append(
            (logits, torch.autograd.grad(logits.sum(), network.blocks[0].conv.weight)[0])
        )
    assert compiled_blocks == [5, 3, 13, 7]
    torch.testing.assert_close(results[0][0], results[1][0], rtol=0, atol=1e-4)
    # A rounding error can move a pool's maximum, and its gradient.
    assert (results[0][1] - results[1][1]).norm() < 0.01 * results[1][1].norm()


def test_torchs_form_of_the_fast_path_equals_plain():
    networks = [network.double() for network in tuned_and_plain(35)]
    images, results = torch.randn(3, 3, 35, 35, dtype=torch.float64, requires_grad=True), []
    for network in networks:
        logits = network(images)
        loss = nn.functional.cross_entropy(logits, torch.arange(3))
        gradients = torch.autograd.grad(loss, [images, *network.parameters()])
        results.append((logits, gradients, network.state_dict()))
    assert results[0][1][0].abs().max() > 1e-4
    torch.testing.assert_close(results[0], results[1], rtol=1e-8, atol=1e-10)


def test_the_kernels_stay_in_float32_under_autocast(compiled_blocks):
    block, images = oznet(99).blocks[2].eval(), torch.randn(2, 128, 23, 23)
    with torch.autocast("cpu"):
        (mixed := block(images.bfloat16())).sum().backward()
    torch.testing.assert_close(mixed, block(images.bfloat16().float()), rtol=0, atol=0)
    assert compiled_blocks == [13, 13]


@pytest.mark.parametrize("size", [(3, 3), (1, 20), (20, 5), (9, 9)])
def test_a_kernel_larger_than_its_map_has_right_gradients_in_bfloat16(size):
    convolution, images = oznet(19).blocks[2].conv, torch.randn(4, 128, *size)
    reference = nn.Conv2d.forward(convolution, images)
    torch.testing.assert_close(convolution(images), reference, rtol=0, atol=1e-5)
    with torch.autocast("cpu"):
        mixed = convolution(images)
    upstream = torch.randn_like(reference)
    (expected,) = torch.autograd.grad(reference, convolution.weight, upstream)
    (gradient,) = torch.autograd.grad(mixed, convolution.weight, upstream.bfloat16())
    assert (gradient - expected).abs().max() < 0.02 * expected.abs().max()


def test_torch_serves_small_images_other_devices_hooks_and_vmap(compiled_blocks):
    oznet(19)(torch.zeros(4, 3, 19, 19))
    oznet().to("meta")(torch.zeros(32, 3, 227, 227, device="meta"))
    block, images, seen = oznet(99).blocks[2].eval(), torch.randn(2, 128, 23, 23), []
    mapped = torch.vmap(block)(images[:, None])[:, 0]
    with block.conv.register_forward_hook(lambda *call: seen.append(call[2])):
        block(images)
    assert (compiled_blocks, len(seen)) == ([], 1)
    torch.testing.assert_close(block(images), mapped, rtol=0, atol=1e-5)
    assert compiled_blocks == [13]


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
