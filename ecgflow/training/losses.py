"""The built-in losses. Each takes logits [rows, outputs], where a row is a window or a sample."""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from ecgflow.errors import EcgflowError, require_positive, require_share
from ecgflow.tasks.base import TargetForm, Task


class _Loss(nn.Module):
    forms: ClassVar[tuple[TargetForm, ...]]  # Of the targets that it can take.


class _OfClasses(_Loss):
    """Cross-entropy of a softmax for class numbers, and of sigmoids for shares."""

    forms: ClassVar[tuple[TargetForm, ...]] = ("class", "shares")
    class_weights: Tensor | None

    def __init__(self, class_weights: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("class_weights", class_weights, persistent=False)

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        weights = self.class_weights
        if targets.shape == logits.shape:
            return functional.binary_cross_entropy_with_logits(logits, targets, pos_weight=weights)
        if weights is None:
            return functional.cross_entropy(logits, targets)
        # torch's own mean divides by the batch's weights, so batches would not add up.
        return functional.cross_entropy(logits, targets, weights, reduction="none").mean()

    def _weighted_mean(self, losses: Tensor, targets: Tensor) -> Tensor:
        if (weights := self.class_weights) is None:
            return losses.mean()
        is_shares = targets.is_floating_point()
        return (losses * (1 + targets * (weights - 1) if is_shares else weights[targets])).mean()


class CrossEntropy(_OfClasses):
    """Cross-entropy of a softmax over the classes."""

    forms = ("class",)


class BinaryCrossEntropy(_OfClasses):
    """Cross-entropy of a sigmoid for each class."""

    forms = ("shares",)


class LabelSmoothing(_OfClasses):
    """Cross-entropy with targets that are less sure (Szegedy et al., 2016).

    Args:
        smoothing: The share of each target that is spread over all outcomes.
    """

    def __init__(self, smoothing: float = 0.1, class_weights: Tensor | None = None) -> None:
        super().__init__(class_weights)
        require_share("smoothing", smoothing)
        self._smoothing = smoothing

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        if targets.shape == logits.shape:
            return super().forward(logits, targets + self._smoothing * (0.5 - targets))
        losses = functional.cross_entropy(
            logits, targets, reduction="none", label_smoothing=self._smoothing
        )
        return self._weighted_mean(losses, targets)


class Focal(_OfClasses):
    """Cross-entropy that counts less where the network is right already (Lin et al., 2017).

    Args:
        gamma: How much less. With 0, it is cross-entropy.
    """

    def __init__(self, gamma: float = 2.0, class_weights: Tensor | None = None) -> None:
        super().__init__(class_weights)
        require_positive(gamma=gamma or None)
        self._gamma = gamma

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        if targets.shape == logits.shape:
            plain = functional.binary_cross_entropy_with_logits(logits, targets, reduction="none")
            missed = (logits.float().sigmoid() - targets).abs()
        else:
            plain = functional.cross_entropy(logits, targets, reduction="none")
            missed = -torch.expm1(-plain)
        # At 0, a power below 1 has no finite gradient.
        return self._weighted_mean(plain * missed.clamp(min=1e-12) ** self._gamma, targets)


class Dice(_Loss):
    """One less the soft Dice score of the batch, averaged over outputs (Milletari et al., 2016).

    Args:
        cross_entropy: Add cross-entropy with this weight.
    """

    forms = ("class", "shares")

    def __init__(self, cross_entropy: float = 0.0) -> None:
        super().__init__()
        require_positive(cross_entropy=cross_entropy or None)
        self._share, self._plain = cross_entropy, _OfClasses()

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        logits = logits.float()
        if targets.shape == logits.shape:
            given, wanted = logits.sigmoid(), targets
        else:
            classes = torch.arange(logits.shape[1], device=logits.device)
            given, wanted = logits.softmax(1), (targets[:, None] == classes).float()
        # With the ones, a class that the batch lacks scores 1 where it is not predicted.
        dice = (2 * (given * wanted).sum(0) + 1) / ((given**2 + wanted**2).sum(0) + 1)
        loss = 1 - dice.mean()
        return loss + self._share * self._plain(logits, targets) if self._share else loss


class SquaredError(_Loss, nn.MSELoss):
    """The mean squared error."""

    forms = ("numbers",)

    def __init__(self) -> None:
        super().__init__()


class AbsoluteError(_Loss, nn.L1Loss):
    """The mean absolute error."""

    forms = ("numbers",)

    def __init__(self) -> None:
        super().__init__()


class Huber(_Loss, nn.HuberLoss):
    """Squared for small errors and absolute for large ones, so that outliers count less.

    Args:
        delta: Where it changes, in standard deviations of the target.
    """

    forms = ("numbers",)

    def __init__(self, delta: float = 1.0) -> None:
        require_positive(delta=delta)
        super().__init__()
        self.delta = delta


def require_fitting_loss(loss: object, name: str, task: Task) -> None:
    if isinstance(loss, _Loss) and task.target_form not in loss.forms:
        raise EcgflowError(
            f"The loss {name} does not fit the task {task.name}. Use {task.default_loss}, or see "
            "`ecgflow list loss`."
        )
