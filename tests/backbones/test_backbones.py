import pytest
import torch
from helpers import TINY, fitted_tensors

import ecgflow
from ecgflow.backbones.taps import forward_with_taps, tap_names
from ecgflow.config.experiment import parse_experiment

ON_SIGNALS = ("cnn1d", "lstm", "resnet1d")


def create(name, shape, **options):
    return ecgflow.create("backbone", name, input_shape=shape, num_classes=4, **options)


@pytest.mark.parametrize(
    "name", [*ecgflow.available("backbone"), "timm/resnet10t", "timm/test_vit"]
)
def test_every_backbone_runs_forward_backward_and_through_its_taps(name):
    shape = (2, 230) if name in ON_SIGNALS else (6, 64, 64)
    backbone = create(name, shape)
    logits, features = forward_with_taps(backbone, torch.rand(2, *shape), tap_names(backbone))
    logits.square().sum().backward()
    assert logits.shape == (2, 4)
    assert len(features) > 3
    for values in features.values():
        assert values.ndim == 2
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
