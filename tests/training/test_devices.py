"""Nothing assumes the CPU. On the device `meta`, a stray tensor or a read of a value fails."""

from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import BRIEF_EXPLANATION, FOR_SIGNALS, TINY, fitted_tensors, python, simulated_paths
from pytorch_lightning import Trainer
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from sklearn.metrics import accuracy_score, balanced_accuracy_score, f1_score
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader

import ecgflow
from ecgflow.backbones.taps import forward_with_taps, tap_names
from ecgflow.backbones.torchvision_models import AveragePool
from ecgflow.config.experiment import parse_experiment
from ecgflow.tasks.multiclass import MultiClass
from ecgflow.tasks.multilabel import MultiLabel
from ecgflow.training import evaluation
from ecgflow.training.callbacks.checkpoints import RunCheckpointIO
from ecgflow.training.callbacks.divergence import StopOnDivergence
from ecgflow.training.module import ECGModule
from ecgflow.training.trainers import training_trainer
from ecgflow.transforms.hht import HHT
from ecgflow.transforms.pipeline import Pipeline
from ecgflow.utils.ranks import ALONE

TRANSFORMS = ecgflow.available("transform")
BACKBONES = [*ecgflow.available("backbone"), "timm/resnet10t", "timm/test_vit"]
needs_a_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
needs_two_gpus = pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA GPUs")


class Operations(TorchDispatchMode):
    """Every operation, with the tensors that it takes and gives."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        tensors = [each for each in tree_leaves([args, kwargs, result]) if torch.is_tensor(each)]
        self.seen.append((operation.__name__, tensors))
        return result

    def mixing_devices(self):
        """Some of meta's operations let a tensor on the CPU pass. A GPU takes only scalars."""
        return [
            name
            for name, tensors in self.seen
            if len({each.device.type for each in tensors if each.ndim}) > 1
        ]


def pipeline_of(name):
    return Pipeline(["cwt", name] if name == "image" else [name], 128, 2, 600)


def backbone_of(name):
    shape = (2, 230) if name in FOR_SIGNALS else (3, 64, 64)
    options = {"first_units": 4, "second_units": 4, "steps": 5} if name == "lstm" else {}
    return ecgflow.create("backbone", name, input_shape=shape, num_classes=4, **options), shape


@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_transform_stays_on_the_batchs_device(name, monkeypatch):
    pipeline, signals = pipeline_of(name).to("meta"), torch.empty(3, 2, 600, device="meta")
    # Sifting is PyEMD's, and so on the host. The rest of hht is torch.
    monkeypatch.setattr(HHT, "_modes", lambda _, signals: signals[:, None].repeat(1, 4, 1))
    pipeline(signals)  # The first batch brings the filters over.
    with Operations() as operations:
        result = pipeline(signals)
    assert (result.device.type, result.shape[1:]) == ("meta", pipeline.output_shape)
    assert operations.mixing_devices() == []


@pytest.mark.parametrize("name", BACKBONES)
def test_every_backbone_stays_on_its_device(name, monkeypatch):
    for draw in ("normal_", "uniform_", "kaiming_uniform_", "kaiming_normal_"):
        monkeypatch.setattr(torch.nn.init, draw, lambda tensor, *_, **__: tensor)  # For speed.
    backbone, shape = backbone_of(name)
    backbone.to("meta")
    with Operations() as operations:
        inputs = torch.empty(32, *shape, device="meta")
        taps = [] if name == "unet1d" else tap_names(backbone)  # A segmentation has no heads.
        logits, features = forward_with_taps(backbone, inputs, taps)
        logits.sum().backward()
    assert {each.device.type for each in (logits, *features.values())} == {"meta"}
    assert operations.mixing_devices() == []


def test_a_stray_tensor_would_be_noticed():
    with Operations() as operations:
        torch.nn.functional.conv1d(torch.empty(1, 1, 9, device="meta"), torch.ones(1, 1, 3))
    assert operations.mixing_devices()


@pytest.mark.parametrize("precision", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_mixed_precision_does_not_reach_a_transform(name, precision):
    pipeline, signals = pipeline_of(name), torch.randn(2, 2, 600)
    with torch.autocast("cpu", precision):
        mixed = pipeline(signals)
    torch.testing.assert_close(mixed, pipeline(signals), rtol=0, atol=0)


def test_a_training_in_mixed_precision_keeps_its_ffts_in_float32(cli):
    with Operations() as operations:
        assert cli("fit", "-c", "demo", *TINY, "--trainer.precision=bf16-mixed").status == 0
    types = {
        kind: {t.dtype for name, tensors in operations.seen if kind in name for t in tensors}
        for kind in ("_fft_", "convolution")
    }
    # The fast path takes its spectra in double precision.
    assert types["_fft_"] == {torch.float32, torch.complex64, torch.float64, torch.complex128}
    assert torch.bfloat16 in types["convolution"]


@pytest.mark.parametrize("flags", [[], ["--model.optimizer=adam", "--trainer.gradient_clip_val=1"]])
def test_no_batch_is_read_back_to_the_host(flags, monkeypatch):
    """Lightning trains on meta, where no value can be read, up to the epoch's last batch."""
    batches = []

    def note(model, outputs, batch, number):
        batches.append(batch.inputs.device.type)
        if model.trainer.is_last_batch:
            raise StopAsyncIteration

    monkeypatch.setattr(ECGModule, "on_train_batch_end", note)
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
    for loop in ("fit_loop", "evaluation_loop"):  # They count the batches on the device, once.
        monkeypatch.setattr(f"pytorch_lightning.loops.{loop}.has_len_all_ranks", lambda *_: True)
    monkeypatch.setattr(Trainer, "_teardown", lambda _: None)  # It would copy to the host.
    experiment = parse_experiment(["demo"], [*TINY, "--data.batch_size=4", *flags])
    arguments = experiment.trainer_arguments | {"strategy": SingleDeviceStrategy("meta")}
    trainer = training_trainer(arguments, [StopOnDivergence(ALONE)], RunCheckpointIO(None), Path())
    with pytest.raises(StopAsyncIteration):
        trainer.fit(experiment.model, experiment.data)
    assert batches == ["meta"] * 12


def test_a_pass_copies_to_the_host_once_for_many_batches(cli, monkeypatch):
    copied, real = [], evaluation._joined_on_host
    monkeypatch.setattr(
        evaluation, "_joined_on_host", lambda held: copied.append(len(held)) or real(held)
    )
    assert cli("fit", "-c", "demo", *TINY, "--data.batch_size=4").status == 0
    assert copied == [12, 6, 6, 6]


def test_an_epochs_scores_are_those_of_the_final_test():
    logits, classes = torch.randn(99, 4), torch.randint(3, (99,))
    several = (torch.rand(99, 4) < torch.tensor([0, 0.2, 0.5, 1])).long()
    final = MultiLabel("ABCD").score(logits.sigmoid().numpy(), several.numpy(), ["a"] * 99)
    with pytest.warns(UserWarning, match="classes not in y_true"):
        balanced = balanced_accuracy_score(classes, logits.argmax(1))
    f1 = f1_score(classes, logits.argmax(1), labels=range(3), average="macro")
    for targets, expected in (
        (classes, [accuracy_score(classes, logits.argmax(1)), balanced, f1]),
        (several, [final["accuracy"], final["balanced_accuracy"], final["macro_f1"]]),
    ):
        metrics = (MultiLabel if targets.ndim > 1 else MultiClass)("ABCD").epoch_metrics()
        for batch in zip(logits.split(10), targets.split(10), strict=True):
            metrics.update(*batch)
        assert [float(score) for score in metrics.compute().values()] == pytest.approx(expected)
        metrics.to("meta").update(logits.to("meta"), targets.to("meta"))


@needs_a_gpu
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_gpu_transforms_as_the_cpu_does(name):
    pipeline, signals = pipeline_of(name), torch.randn(3, 2, 600)
    expected = pipeline(signals)
    with torch.autocast("cuda"):
        result = pipeline.cuda()(signals.cuda())
    assert result.dtype == torch.float32
    # hht rounds each frequency to a row, so single values may move.
    assert (result.cpu() - expected).abs().mean() < 1e-3 * expected.abs().mean()


@needs_a_gpu
@pytest.mark.parametrize("name", BACKBONES)
def test_a_gpu_gives_the_cpus_logits(name):
    backbone, shape = backbone_of(name)
    inputs = torch.rand(2, *shape)
    expected = backbone.eval()(inputs)
    torch.testing.assert_close(backbone.cuda()(inputs.cuda()).cpu(), expected, rtol=0.01, atol=0.01)


@pytest.mark.parametrize(
    ("devices", "precision"),
    [
        pytest.param(1, "32", marks=needs_a_gpu),
        pytest.param(1, "16-mixed", marks=needs_a_gpu),
        pytest.param(2, "32", marks=needs_two_gpus),
    ],
)
def test_a_run_from_gpus_scores_the_same_on_a_cpu(devices, precision, cli):
    flags = [*TINY, *BRIEF_EXPLANATION, "--report=true", "--trainer.accelerator=cuda"]
    flags += [f"--trainer.devices={devices}", f"--trainer.precision={precision}", "--out=run"]
    result = python("-m", "ecgflow", "fit", "-c", "demo", *flags, NCCL_SOCKET_IFNAME="lo")
    assert (result.status, "failed" in result.err) == (0, False), result.err
    assert cli("test", "run", "--trainer.accelerator=cpu", "--out=cpu").status == 0
    chances = [pd.read_csv(f"{each}/predictions.csv").filter(like="p_") for each in ("run", "cpu")]
    pd.testing.assert_frame_equal(*chances, atol=0.02)


@pytest.mark.parametrize("name", BACKBONES)
def test_no_backbone_needs_what_cuda_cannot_do_deterministically(name):
    """These are from the list of torch.use_deterministic_algorithms. MPS refuses the first too."""
    refused = ("_adaptive_avg_pool", "adaptive_max_pool", "upsample_linear", "upsample_bi")
    refused += ("reflection_pad", "grid_sampler", "avg_pool3d")
    with torch.device("meta" if name in ("alexnet", "vgg16") else "cpu"):
        backbone, shape = backbone_of(name)
    with Operations() as operations:
        backbone.to("meta")(torch.empty(2, *shape, device="meta")).sum().backward()
    assert [each for each, _ in operations.seen if each.startswith(refused)] == []


@pytest.mark.parametrize("size", [(1, 1), (2, 5), (6, 6), (7, 13), (20, 9)])
def test_the_pooling_of_alexnet_and_vgg16_is_torchs(size):
    maps = torch.randn(2, 3, *size)
    torch.testing.assert_close(AveragePool(6)(maps), torch.nn.AdaptiveAvgPool2d(6)(maps))


def test_sync_batchnorm_keeps_the_activations_of_timms_norm_layers():
    data = parse_experiment(
        ["demo"], [*TINY, "--data.pipeline=[cwt, {name: image, size: 32}]"]
    ).data
    model, trainer = (
        ECGModule("timm/test_efficientnet"),
        Trainer(strategy="ddp", sync_batchnorm=True),
    )
    model.trainer, trainer.datamodule = trainer, data
    data.setup()
    model.setup("fit")
    images, kinds = torch.randn(4, 3, 32, 32), [type(layer) for layer in model.modules()]
    expected, converter = model.eval().backbone.net(images), trainer.strategy._layer_sync
    converter.apply(model)
    synced = [layer for layer in model.modules() if isinstance(layer, torch.nn.SyncBatchNorm)]
    torch.testing.assert_close(model.backbone.net(images), expected)
    synced[0].num_batches_tracked = torch.tensor(7)  # As a move to another device replaces it.
    converter.revert(model)
    assert [type(layer) for layer in model.modules()] == kinds
    assert model.backbone.net.bn1.num_batches_tracked == 7
    torch.testing.assert_close(model.backbone.net(images), expected)


def test_commands_say_their_device_and_refuse_one_that_is_absent(finished, cli, undrawn):
    (run, fitted), recording = finished, simulated_paths()["simulated/arr01"]
    brief = ["--windows=1", "--out=maps"]
    assert "Device: " in fitted.err
    assert "Device: cpu" in cli("test", run, "--trainer.accelerator=cpu").err
    for command in (["predict", run, recording], ["explain", run, recording, *brief]):
        refused = cli(*command, "--device=cuda:99")
        assert (refused.status, "no device 'cuda:99'" in refused.err) == (2, True)
        result = cli(*command, "--device=cpu")
        assert (result.status, "Device: cpu" in result.err) == (0, True)


def test_a_prediction_runs_on_the_chosen_device(run, monkeypatch):
    monkeypatch.setattr("ecgflow.inference.model.device_named", torch.device)
    loaded = ecgflow.load(run, device="meta")
    # All goes well until the features are read, which meta cannot do.
    with Operations() as operations, pytest.raises(NotImplementedError, match="Cannot copy out"):
        loaded.predict(simulated_paths()["simulated/arr01"])
    inputs = [tensors[0] for name, tensors in operations.seen if name.startswith("addmm")]
    assert {each.device.type for each in inputs} == {"meta"}


@pytest.mark.parametrize("tf32", [True, False])
def test_tf32_holds_for_training_steps_alone(tf32, cli, quick, monkeypatch):
    seen, forward, transform = set(), ECGModule.forward, Pipeline.forward

    def noting(real, part):
        def call(module, *arguments):
            seen.add((part, module.training, torch.get_float32_matmul_precision()))
            return real(module, *arguments)

        return call

    monkeypatch.setattr(ECGModule, "forward", noting(forward, "network"))
    monkeypatch.setattr(Pipeline, "forward", noting(transform, "pipeline"))
    assert cli("fit", "-c", quick, f"--model.tf32={tf32}").status == 0
    assert {each for each in seen if each[2] != "highest"} == (
        {("network", True, "high")} if tf32 else set()
    )
    assert torch.get_float32_matmul_precision() == "highest"


def test_workers_live_on_and_change_no_result(cli, quick, monkeypatch):
    starts, real = [], DataLoader._get_iterator
    monkeypatch.setattr(DataLoader, "_get_iterator", lambda d: starts.append(d) or real(d))
    for workers in (0, 1):
        starts.clear()
        flags = [f"--data.num_workers={workers}", "--trainer.max_epochs=3", f"--out=run{workers}"]
        assert cli("fit", "-c", quick, *flags).status == 0
    assert len(starts) == len({id(loader) for loader in starts})
    torch.testing.assert_close(*(fitted_tensors(Path(f"run{n}")) for n in (0, 1)), rtol=0, atol=0)
