import numpy as np
import pandas as pd
import pytest
import torch
from helpers import fitted_tensors, linear
from sklearn.metrics import f1_score, log_loss
from sklearn.utils import compute_class_weight, compute_sample_weight
from torch.optim import lr_scheduler

import ecgflow
from ecgflow.config.experiment import parse_experiment
from ecgflow.tasks.multiclass import MultiClass
from ecgflow.training.schedules import rate_factor

UNEVEN = "--data.windows_per_class={ARR: 72, CHF: 24, NSR: 8}"
# Every epoch validates as the first does.
STUCK = ["--monitor=val_accuracy", "--model.lr=1e-30", "--model.backbone=linear"]


@pytest.fixture
def linear_backbone():
    ecgflow.register("backbone", "linear")(linear)


def test_a_balanced_loss_equals_scikit_learns():
    targets, logits = np.repeat([0, 1, 2], [80, 15, 5]), torch.randn(100, 3)
    loss = ecgflow.create(
        "loss",
        "cross-entropy",
        class_weights=torch.tensor(MultiClass("ABC").class_weights(targets, 1.0)).float(),
    )
    expected = compute_class_weight("balanced", classes=np.arange(3), y=targets)
    np.testing.assert_allclose(loss.class_weights, expected, rtol=1e-6)
    weights = compute_sample_weight("balanced", targets)
    assert loss(logits, torch.tensor(targets)).item() == pytest.approx(
        log_loss(targets, logits.double().softmax(1), sample_weight=weights), rel=1e-5
    )


def test_a_balanced_loss_reaches_the_training(cli, quick):
    for balance in (0, 1):
        flags = [UNEVEN, f"--model.class_balance={balance}", f"--out={balance}"]
        assert cli("fit", "-c", quick, *flags).status == 0
    plain, balanced = (fitted_tensors(quick.with_name(name)) for name in "01")
    assert plain.keys() == balanced.keys()
    assert not all(torch.equal(plain[key], balanced[key]) for key in plain)


@pytest.mark.parametrize("balance", [0, 0.5, 1])
def test_a_balanced_draw_evens_out_the_classes(quick, balance):
    data = parse_experiment([str(quick)], [UNEVEN, f"--data.class_balance={balance}"]).data
    counts, loader = np.bincount(data.targets_of(data.windows_in("train"))), data.train_dataloader()
    drawn = torch.cat([batch.target for _ in range(60) for batch in loader])
    expected = counts ** (1 - balance) / (counts ** (1 - balance)).sum()
    np.testing.assert_allclose(np.bincount(drawn) / len(drawn), expected, atol=0.03)


@pytest.mark.parametrize("name", ["cosine", "one-cycle"])
def test_schedules_follow_torchs(name):
    optimizer, steps = torch.optim.SGD([torch.zeros(1)], 1.0), 2000
    reference = lr_scheduler.CosineAnnealingLR(optimizer, steps)
    if name == "one-cycle":
        reference = lr_scheduler.OneCycleLR(optimizer, 1.0, steps)
    for step in range(steps - 1):
        assert rate_factor(name, step / steps) == pytest.approx(
            reference.get_last_lr()[0], abs=3e-3
        )
        optimizer.step()
        reference.step()


def last_rate(run):
    checkpoint = torch.load(f"{run}/checkpoints/last.ckpt", weights_only=True)
    return checkpoint["optimizer_states"][0]["param_groups"][0]["lr"]


def test_cosine_ends_at_zero(cli, quick):
    flags = ["--model.scheduler=cosine", "--trainer.max_epochs=2", "--out=run"]
    assert cli("fit", "-c", quick, *flags).status == 0
    assert last_rate("run") == pytest.approx(0, abs=1e-12)


@pytest.mark.usefixtures("linear_backbone")
def test_a_plateau_halves_the_rate_and_patience_ends_the_training(cli, quick):
    flags = [*STUCK, "--model.scheduler=plateau", "--patience=7", "--trainer.max_epochs=50"]
    result = cli("fit", "-c", quick, *flags, "--out=run")
    assert "7 validation(s) brought no better val_accuracy" in result.err
    assert pd.read_csv("run/logs/metrics.csv")["epoch"].max() == 7
    assert last_rate("run") == pytest.approx(1e-30 / 4, abs=0)

    quick.with_name("run").joinpath("metrics.json").unlink()
    resumed = cli("fit", "--resume", "--out=run")
    assert (resumed.status, "Epoch" in resumed.err) == (0, False), resumed.err


def test_an_epochs_macro_f1_equals_scikit_learns():
    logits, targets = torch.randn(99, 3), torch.randint(3, (99,))
    found = MultiClass("ABC").epoch_metrics()(logits, targets)["macro_f1"]
    assert found.item() == pytest.approx(f1_score(targets, logits.argmax(1), average="macro"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--patience=0", "patience"),
        ("--patience=2 --data.val_fraction=0", "patience needs a validation split"),
        ("--calibrate=true --data.val_fraction=0", "calibrate needs a validation split"),
        ("--model.scheduler=cosine --trainer.max_epochs=-1", "needs trainer.max_epochs"),
        ("--model.scheduler=cosin", "cosine"),
        ("--model.class_balance=2", "from 0 to 1"),
        ("--data.class_balance=-1", "from 0 to 1"),
    ],
)
def test_a_mistake_is_named(cli, quick, flags, message):
    result = cli("fit", "-c", quick, *flags.split())
    assert (result.status, message in result.err) == (2, True), result.err
