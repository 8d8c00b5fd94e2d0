"""The built-in losses."""

from torch import Tensor, nn
from torch.nn import functional

from ecgflow.errors import EcgflowError


class _Weighted(nn.Module):
    class_weights: Tensor | None

    def __init__(self, class_weights: Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("class_weights", class_weights, persistent=False)


class CrossEntropy(_Weighted):
    """Cross-entropy of a softmax over the classes."""

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        if targets.shape == logits.shape:
            raise EcgflowError("cross-entropy needs one class a window. Use binary-cross-entropy.")
        if self.class_weights is None:
            return functional.cross_entropy(logits, targets)
        # torch's own mean divides by the batch's weights, so batches would not add up.
        return functional.cross_entropy(
            logits, targets, self.class_weights, reduction="none"
        ).mean()


class BinaryCrossEntropy(_Weighted):
    """Cross-entropy of a sigmoid for each class."""

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        if targets.shape != logits.shape:
            raise EcgflowError("binary-cross-entropy needs multi-label data. Use cross-entropy.")
        weights = self.class_weights
        return functional.binary_cross_entropy_with_logits(logits, targets, pos_weight=weights)
