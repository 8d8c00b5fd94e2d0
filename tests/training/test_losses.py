import numpy as np
import pytest
import torch
from cohorts import ways
from scipy import special
from sklearn.metrics import f1_score, log_loss
from torchvision.ops import sigmoid_focal_loss

import ecgflow

GENERATOR = torch.Generator().manual_seed(0)
LOGITS = 2 * torch.randn(400, 3, generator=GENERATOR)
CLASSES = torch.randint(3, (400,), generator=GENERATOR)
SHARES = torch.randint(2, (400, 3), generator=GENERATOR).float()


def loss(name, logits, targets, **options):
    return float(ecgflow.create("loss", name, **options)(logits, targets))


def test_focal_is_torchvisions_and_without_focus_cross_entropy():
    expected = sigmoid_focal_loss(LOGITS, SHARES, alpha=-1, gamma=1.5, reduction="mean")
    assert loss("focal", LOGITS, SHARES, gamma=1.5) == pytest.approx(float(expected))
    # A softmax over two classes is a sigmoid of their difference.
    two, second = LOGITS[:, :2], CLASSES % 2
    expected = sigmoid_focal_loss(two.diff()[:, 0], second.float(), alpha=-1, reduction="mean")
    assert loss("focal", two, second) == pytest.approx(float(expected))
    weights = {"class_weights": torch.tensor([0.5, 1, 3])}
    for plain, targets in (("cross-entropy", CLASSES), ("binary-cross-entropy", SHARES)):
        expected = loss(plain, LOGITS, targets, **weights)
        assert loss("focal", LOGITS, targets, gamma=0, **weights) == pytest.approx(expected)


def test_focal_has_a_gradient_where_the_network_is_certain():
    logits = torch.tensor([[99.0, -99]], requires_grad=True)
    ecgflow.create("loss", "focal", gamma=0.5)(logits, torch.tensor([0])).backward()
    assert logits.grad.isfinite().all()


def test_label_smoothing_is_the_log_loss_of_mixed_targets():
    chances = special.softmax(LOGITS.double().numpy(), 1)
    uniform = np.mean([log_loss([n] * 400, chances, labels=[0, 1, 2]) for n in range(3)])
    expected = 0.8 * log_loss(CLASSES, chances) + 0.2 * uniform
    assert loss("label-smoothing", LOGITS, CLASSES, smoothing=0.2) == pytest.approx(expected)
    expected = loss("binary-cross-entropy", LOGITS, 0.1 + 0.8 * SHARES)
    assert loss("label-smoothing", LOGITS, SHARES, smoothing=0.2) == pytest.approx(expected)


def test_dice_of_certain_outputs_is_one_less_f1():
    for targets, called in ((CLASSES, LOGITS.argmax(1)), (SHARES, LOGITS > 0)):
        expected = 1 - f1_score(targets, called, average="macro")
        assert loss("dice", 1e5 * LOGITS, targets) == pytest.approx(expected, abs=0.005)
    both = loss("dice", LOGITS, CLASSES) + 2 * loss("cross-entropy", LOGITS, CLASSES)
    assert loss("dice", LOGITS, CLASSES, cross_entropy=2) == pytest.approx(both)


def test_the_losses_of_numbers():
    errors = (LOGITS - SHARES).numpy()
    assert loss("huber", LOGITS, SHARES, delta=0.5) == pytest.approx(
        special.huber(0.5, errors).mean()
    )
    assert loss("mse", LOGITS, SHARES) == pytest.approx(np.mean(errors**2))
    assert loss("mae", LOGITS, SHARES) == pytest.approx(np.abs(errors).mean())


@pytest.mark.parametrize(
    ("way", "name"),
    [("beats", "label-smoothing"), ("segmentation", "dice"), ("heat-map", "focal")],
)
def test_a_loss_trains_by_name(cli, labelled, way, name):
    result = cli("fit", *ways(labelled)[way], f"--model.loss={name}", "--trainer.max_epochs=1")
    assert result.status == 0, result.err
