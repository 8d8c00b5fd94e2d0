"""The scores that are logged at each epoch."""

from collections.abc import Callable

import torch
from torch import Tensor
from torchmetrics import Metric, MetricCollection

# From logits and targets to [window, class]: whether it was called, and whether it is true.
Comparison = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class _Counts(Metric):
    """torchmetrics' own classifiers count with `bincount`, which waits for a GPU at every batch."""

    full_state_update = False
    outcomes: Tensor  # [outcome, class]: hits, members, right rejections and non-members.
    windows: Tensor  # Wholly right, and all.

    def __init__(self, classes: int, compare: Comparison, with_specificity: bool) -> None:
        super().__init__()
        self._compare, self._with_specificity = compare, with_specificity
        self.add_state("outcomes", torch.zeros(4, classes, dtype=torch.long), "sum")
        self.add_state("windows", torch.zeros(2, dtype=torch.long), "sum")

    def update(self, logits: Tensor, target: Tensor) -> None:
        called, member = self._compare(logits, target)
        self.outcomes += torch.stack([called & member, member, ~called & ~member, ~member]).sum(1)
        right = (called == member).all(1)
        self.windows += torch.stack([right, torch.ones_like(right)]).sum(1)


class _Accuracy(_Counts):
    def compute(self) -> Tensor:
        return self.windows[0] / self.windows[1]


class _BalancedAccuracy(_Counts):
    """As in metrics.json: a mean over the classes that occur."""

    def compute(self) -> Tensor:
        hits, ill, rejections, well = self.outcomes
        scores = hits / ill.clamp(min=1)
        if self._with_specificity:
            scores = (scores + rejections / well.clamp(min=1)) / (1 + (well > 0))
        # In this order, the rounding is that of torchmetrics.
        return (scores * (ill > 0) / (ill > 0).sum().clamp(min=1)).sum()


class _MacroF1(_Counts):
    def compute(self) -> Tensor:
        hits, ill, rejections, well = self.outcomes
        scores = 2 * hits / (ill + hits + well - rejections).clamp(min=1)
        return scores.sum() / (ill > 0).sum().clamp(min=1)


class MeanLoss(Metric):
    """Lightning's own mean rounds the ranks' mean count down, which is wrong for uneven shares."""

    full_state_update = False
    total: Tensor
    windows: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("total", torch.zeros(()), "sum")
        self.add_state("windows", torch.zeros((), dtype=torch.long), "sum")

    def update(self, loss: Tensor, windows: int) -> None:
        self.total += loss * windows
        self.windows += windows

    def compute(self) -> Tensor:
        return self.total / self.windows


def epoch_metrics(classes: int, compare: Comparison, with_specificity: bool) -> MetricCollection:
    """`with_specificity` makes a class's balanced accuracy the mean of that and sensitivity."""
    kinds: dict[str, Callable[..., Metric]] = {
        "accuracy": _Accuracy,
        "balanced_accuracy": _BalancedAccuracy,
        "macro_f1": _MacroF1,
    }
    metrics: dict[str, Metric | MetricCollection] = {
        name: kind(classes, compare, with_specificity) for name, kind in kinds.items()
    }
    return MetricCollection(metrics, compute_groups=False)


class _Errors(Metric):
    """One score of estimated numbers, as in metrics.json."""

    full_state_update = False
    sums: Tensor  # [sum, target]: windows, absolute and squared errors, truth and its squares.

    def __init__(self, targets: int, score: str) -> None:
        super().__init__()
        self._score = score
        # Apple's MPS has no float64, which the squares of large numbers need elsewhere.
        dtype = torch.float32 if torch.backends.mps.is_available() else torch.float64
        self.add_state("sums", torch.zeros(5, targets, dtype=dtype), "sum")

    def update(self, predicted: Tensor, target: Tensor) -> None:
        target = target.to(self.sums)
        error = predicted.to(self.sums) - target
        terms = [torch.ones_like(error), error.abs(), error**2, target, target**2]
        self.sums += torch.stack(terms).sum(1)

    def compute(self) -> Tensor:
        count, absolute, squared, total, squares = self.sums
        # Where the truth does not vary, the squared error alone orders the epochs.
        variation = squares - total**2 / count
        variation = torch.where(variation > 1e-12 * squares, variation, count)
        scores = {
            "mae": absolute / count,
            "rmse": (squared / count).sqrt(),
            "r2": 1 - squared / variation,
        }
        return scores[self._score].mean().float()


def regression_metrics(targets: int) -> MetricCollection:
    metrics: dict[str, Metric | MetricCollection] = {
        name: _Errors(targets, name) for name in ("mae", "rmse", "r2")
    }
    return MetricCollection(metrics, compute_groups=False)


def dice_metrics(classes: int, compare: Comparison) -> MetricCollection:
    """Dice is F1 over samples, which `compare` gives as its rows."""
    return MetricCollection({"dice": _MacroF1(classes, compare, False)}, compute_groups=False)
