"""A frozen network runs once, and trains as if it ran in every epoch."""

import warnings

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn

import ecgflow
from ecgflow.training import frozen
from ecgflow.transforms.pipeline import Pipeline

WINDOWS = 48

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
pytestmark = pytest.mark.filterwarnings("ignore")


def trained(backbone, pipeline, callbacks=(), **options):
    """The model, and how many windows its first layer has seen since training started."""
    pl.seed_everything(0, verbose=False)
    x = np.random.default_rng(0).normal(size=(WINDOWS, 256))
    data = ecgflow.ECGDataModule.from_arrays(
        x, np.arange(WINDOWS) % 2, subjects=np.arange(WINDOWS), fs=128, pipeline=pipeline
    )
    model, seen = ecgflow.ECGModule(backbone, options, frozen=True, optimizer="sgd", lr=0.1), []

    def count(trainer, module):
        first = next(m for m in module.modules() if isinstance(m, nn.Conv1d | nn.Conv2d))
        first.register_forward_hook(lambda _, given, output: seen.append(len(output)))

    callbacks = [pl.callbacks.LambdaCallback(on_train_start=count), *callbacks]
    pl.Trainer(max_epochs=3, callbacks=callbacks, num_sanity_val_steps=0, **QUIET).fit(model, data)
    return model, sum(seen)


@pytest.mark.parametrize("backbone", ["timm/test_resnet", "squeezenet", "vgg16-custom", "resnet1d"])
def test_frozen_layers_run_once_and_give_the_same_training(backbone, monkeypatch):
    pipeline = [] if backbone == "resnet1d" else ["cwt", {"name": "image", "size": 32}]
    once, windows = trained(backbone, pipeline)
    monkeypatch.setattr(frozen.FrozenFeatures, "of", lambda *_: None)
    always, more = trained(backbone, pipeline)
    assert windows < more / 2
    torch.testing.assert_close(once.state_dict(), always.state_dict(), atol=1e-4, rtol=1e-3)


def test_the_pipeline_runs_once_too(monkeypatch):
    seen, real = [], Pipeline.forward
    monkeypatch.setattr(Pipeline, "forward", lambda own, x: seen.append(len(x)) or real(own, x))
    trained("resnet1d", ["zscore"])
    assert sum(seen) < WINDOWS


class Noisy(nn.Module):
    def __init__(self, input_shape, num_classes):
        super().__init__()
        self.convolution, self.output = nn.Conv1d(1, 4, 3), nn.Linear(4, num_classes)

    def forward(self, signals):
        noise = 1e-9 * torch.randn_like(signals) if self.training else 0
        return self.output(self.convolution(signals + noise).mean(2))


def test_what_differs_between_epochs_is_run_in_each():
    ecgflow.register("backbone", "noisy")(Noisy)
    for backbone, pipeline in (("noisy", []), ("resnet1d", ["wander"])):
        assert trained(backbone, pipeline)[1] > 2 * WINDOWS


def test_layers_that_a_callback_unfreezes_are_trained():
    before = []

    def unfreeze(trainer, model):
        before.append(next(model.parameters()).detach().clone())
        trainer.optimizers[0].add_param_group({"params": next(model.parameters()).requires_grad_()})

    def after_the_first(trainer, model):
        return trainer.current_epoch == 1 and unfreeze(trainer, model)

    model, _ = trained(
        "resnet1d", [], [pl.callbacks.LambdaCallback(on_train_epoch_start=after_the_first)]
    )
    assert not torch.equal(next(model.parameters()), before[0])


def test_frozen_statistics_stay_without_a_warning_from_lightning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model, _ = trained("resnet1d", ["wander"])
    assert not [each for each in caught if "eval mode" in str(each.message)]
    norms = [layer for layer in model.modules() if isinstance(layer, nn.BatchNorm1d)]
    assert {int(layer.num_batches_tracked) for layer in norms} == {0}
