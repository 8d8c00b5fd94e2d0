import pytest
import torch
from helpers import TINY, fitted_tensors

import ecgflow
from ecgflow.backbones.taps import forward_with_taps, tap_names
from ecgflow.config.experiment import parse_experiment

ON_SIGNALS = ("beatnet", "cnn1d", "inceptiontime", "lstm", "resnet1d", "rhythmnet", "xresnet1d")
OF_WINDOWS = [name for name in ecgflow.available("backbone") if name != "unet1d"]


def create(name, shape, **options):
    return ecgflow.create("backbone", name, input_shape=shape, num_classes=4, **options)


@pytest.mark.parametrize("name", [*OF_WINDOWS, "timm/resnet10t", "timm/test_vit"])
def test_every_backbone_runs_forward_backward_and_through_its_taps(name):
    shape = (2, 230) if name in ON_SIGNALS else (6, 64, 64)
    backbone = create(name, shape)
    logits, features = forward_with_taps(backbone, torch.rand(2, *shape), tap_names(backbone))
    logits.square().sum().backward()
    assert logits.shape == (2, 4)
    has_taps_of_its_own = name not in ("beatnet", "rhythmnet")
    assert len(features) >= 3 + has_taps_of_its_own
    for values in features.values():
        assert (values.ndim, len(values)) == (2, 2)
        assert not torch.equal(values[0], values[1])
    for key, parameter in backbone.named_parameters():
        assert parameter.grad.isfinite().all(), key
    assert next(backbone.parameters()).grad.any()


@pytest.mark.parametrize(
    ("name", "shape", "parameters", "widths"),
    [
        ("alexnet", (3, 227, 227), 57_020_228, {"pool5": 9216, "fc6": 4096, "fc7": 4096}),
        ("squeezenet", (3, 227, 227), 724_548, {"features": 512}),
        ("vgg16", (3, 224, 224), 134_276_932, {"pool5": 25088, "fc7": 4096}),
        ("vgg16-custom", (3, 224, 224), 21_271_108, {"fc256": 256, "fc512": 512}),
        ("cnn1d", (1, 65536), 42_224 + 16 * 10_885 * 100 + 504, {"fc": 100}),
    ],
)
def test_sizes_are_the_published_ones(name, shape, parameters, widths):
    with torch.device("meta"):
        backbone = create(name, shape)
        features = forward_with_taps(backbone, torch.empty(2, *shape), widths)[1]
    assert {tap: values.shape[1] for tap, values in features.items()} == widths
    assert sum(parameter.numel() for parameter in backbone.parameters()) == parameters


@pytest.mark.parametrize(
    ("pooling", "reference"),
    [("mean", torch.nn.AdaptiveAvgPool1d), ("max", torch.nn.AdaptiveMaxPool1d)],
)
def test_pooling_gives_cnn1d_the_published_dense_layer(pooling, reference):
    backbone, signals = create("cnn1d", (1, 500), pooling=pooling).eval(), torch.randn(2, 1, 500)
    assert backbone.fc.weight.shape == (100, 16)
    pooled = reference(1)(backbone.blocks(signals)).flatten(1)
    torch.testing.assert_close(backbone(signals), backbone.output(backbone.fc(pooled)))


@pytest.mark.parametrize("length", [64, 65, 333])
def test_the_unet_gives_logits_for_each_sample_from_what_is_near_it(length):
    network, signals = create("unet1d", (2, 64)).eval(), torch.rand(3, 2, length)
    assert network(signals).shape == (3, 4, length)
    long = torch.rand(1, 2, 4096)
    torch.testing.assert_close(
        network(long)[..., 2000:2100], network(long[..., 32:])[..., 1968:2068]
    )


@pytest.mark.parametrize(("depth", "convolutions"), [(18, 16), (34, 32), (50, 48), (101, 99)])
def test_xresnet1d_has_its_depth_and_each_block_starts_as_its_shortcut(depth, convolutions):
    blocks = create("xresnet1d", (12, 250), depth=depth).blocks
    inner = [layer for block in blocks for layer in block.residual.modules()]
    assert sum(isinstance(layer, torch.nn.Conv1d) for layer in inner) == convolutions
    assert not blocks[0].residual(torch.rand(2, 64, 9)).any()


def test_options_reach_timms_model():
    backbone = create("timm/test_vit", (3, 64, 64), depth=2, drop_path_rate=0.25)
    assert [block.drop_path1.drop_prob for block in backbone.net.blocks[1:]] == [0.25]
    for option, message in (("widht", "fails with the options"), ("checkpoint_path", "remove")):
        with pytest.raises(ecgflow.EcgflowError, match=message):
            create("timm/resnet10t", (3, 64, 64), **{option: "x"})
    flags = ["--model.backbone=timm/resnet10t", "--model.backbone_options={stem_width: 8}"]
    model = parse_experiment(["demo"], [*TINY, *flags, "--heads=[]"]).model
    assert model.backbone.net.bn1.num_features == 16


def test_the_lstm_reads_85_consecutive_pieces_of_771():
    backbone, seen = create("lstm", (1, 65535), first_units=4, second_units=4), []
    backbone.lstm1.register_forward_pre_hook(lambda _, arguments: seen.append(arguments[0]))
    backbone(torch.arange(65535.0).view(1, 1, -1))
    assert torch.equal(seen[0], torch.arange(65535.0).view(1, 85, 771))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model.backbone=vgg16", "--data.pipeline=[]"], "Put `cwt` and `image` in"),
        (["--model.backbone=timm/resnet18", "--data.pipeline=[]"], "Put `cwt` and `image` in"),
        (["--model.backbone=alexnet", "--data.pipeline.image.size=62"], "at least 63 x 63"),
        (["--model.backbone=lstm"], "Remove cwt, stft, hht and image"),
        (
            ["--model.backbone=cnn1d", "--data.pipeline=[]", "--data.window=229"],
            "Raise data.window",
        ),
        (["--model.backbone=timm/resnet81"], "Did you mean"),
        (["--model.backbone=timm/local-dir:."], "Unknown timm model"),
        (["--model.backbone=timm/resnet18.nothing"], "Cannot use timm/resnet18.nothing"),
        (["--model.backbone=null", "--heads=[]"], "a run needs heads"),
        (["--model.backbone=null", "--heads.svm.tap=fc8"], "Available: input, signal"),
    ],
)
def test_what_cannot_work_is_refused_before_training(cli, tmp_path, flags, message):
    result = cli("fit", "--config", "demo.yaml", *TINY[1:], *flags, "--out", "run")
    assert result.status == 2
    assert message in result.err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("frozen", [True, False])
def test_frozen_fixes_weights_and_batch_norm_statistics(cli, tmp_path, frozen):
    flags = [*TINY, "--model.backbone=timm/test_resnet", f"--model.frozen={frozen}"]
    flags += ["--trainer.max_epochs=2", "--model.weight_decay=0.1", "--monitor=val_loss"]
    start = parse_experiment(["demo.yaml"], flags).model.state_dict()
    result = cli("fit", "--config", "demo.yaml", *flags, "--out", "run")
    assert ("keeps the backbone at its random start" in result.err) == frozen
    last = torch.load(tmp_path / "run" / "checkpoints" / "last.ckpt", weights_only=True)
    changed = {key for key in start if not torch.equal(start[key], last["state_dict"][key])}
    assert any("running_mean" in key for key in changed) != frozen
    assert (changed == {"backbone.output.weight", "backbone.output.bias"}) == frozen
    assert fitted_tensors(tmp_path / "run")["backbone.std"].unique().tolist() == [1]


def test_timm_models_are_listed_when_asked_for(cli):
    assert "timm/resnet18" in ecgflow.available("backbone", "timm/resnet*")
    assert "timm/resnet18" in cli("list", "timm").out.split()
