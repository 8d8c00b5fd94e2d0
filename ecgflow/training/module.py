"""The one LightningModule, which every backbone shares."""

from collections.abc import Callable
from typing import Any, Literal, Self

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import MetricCollection

from ecgflow.backbones.building import build_backbone
from ecgflow.backbones.taps import forward_with_taps
from ecgflow.backbones.transfer import freeze
from ecgflow.components import Component
from ecgflow.data.batches import Batch
from ecgflow.errors import EcgflowError, require_positive
from ecgflow.task import Task
from ecgflow.training.epoch_metrics import MeanLoss, epoch_metrics

_OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "sgd": torch.optim.SGD,
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "rmsprop": torch.optim.RMSprop,
}


class ECGClassifier(LightningModule):
    """Trains a registered backbone with cross-entropy: over the classes, or for each of several."""

    def __init__(
        self,
        backbone: str | None = "oznet",
        backbone_options: dict[str, Any] | None = None,
        weights: str | None = None,
        frozen: bool = False,
        optimizer: Literal["sgd", "adam", "adamw", "rmsprop"] = "adam",
        lr: float = 1e-3,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
    ) -> None:
        """
        Args:
            backbone: A registered backbone. With null there is no network, only heads.
            backbone_options: That backbone's options.
            weights: Start from `imagenet`, or a local copy of that file. By default, at random.
            frozen: Train only the new last layers. Batch norm's statistics stay fixed too.
            optimizer: The optimiser.
            lr: Its constant learning rate.
            momentum: Momentum of sgd. The other optimisers do not use it.
            weight_decay: L2 penalty, or decoupled decay for adamw.
        """
        super().__init__()
        require_positive(lr=lr)
        if not (0 <= momentum < 1 and weight_decay >= 0):
            raise EcgflowError(
                "momentum must be from 0 to below 1, and weight_decay at least 0, but they are "
                f"{momentum} and {weight_decay}."
            )
        self.backbone_component: Component | None = None
        if backbone not in (None, "none"):
            self.backbone_component = Component.resolve("backbone", str(backbone), backbone_options)
        self.weights, self.frozen = weights, frozen
        self._fixed_statistics: list[str] = []  # By name, because sync_batchnorm replaces layers.
        self._optimizer, self._momentum = optimizer, momentum
        self.lr, self._weight_decay = lr, weight_decay
        self.taps: list[str] = []  # Returned beside the logits when testing.

    def build(self, input_shape: tuple[int, ...], task: Task) -> None:
        """Create what depends on the data."""
        self.backbone = build_backbone(self.backbone_component, input_shape, len(task.classes))
        if self.frozen and self.backbone_component:
            self._fixed_statistics = freeze(self.backbone)
            self.train()
        self.train_metrics = epoch_metrics(len(task.classes), task.multilabel)
        self.val_metrics = self.train_metrics.clone(prefix="val_")
        self.train_loss, self.val_loss = MeanLoss(), MeanLoss()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for name in self._fixed_statistics:
            self.backbone.get_submodule(name).eval()
        return self

    def forward(self, inputs: Tensor) -> Tensor:
        return self.backbone(inputs)

    def training_step(self, batch: Batch) -> Tensor:
        return self._step(batch, "train", self.train_loss, self.train_metrics)

    def validation_step(self, batch: Batch) -> Tensor:
        return self._step(batch, "val", self.val_loss, self.val_metrics)

    def test_step(self, batch: Batch, batch_idx: int) -> dict[str, Any]:
        logits, features = forward_with_taps(self.backbone, batch.inputs, self.taps, batch.signal)
        return {"logits": logits, "features": features}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        options: dict[str, Any] = {"lr": self.lr, "weight_decay": self._weight_decay}
        if self._optimizer == "sgd":
            options["momentum"] = self._momentum
        return _OPTIMIZERS[self._optimizer](parameters, **options)

    def _step(self, batch: Batch, stage: str, mean: MeanLoss, metrics: MetricCollection) -> Tensor:
        logits = self(batch.inputs)
        if batch.target.ndim == 1:
            loss = nn.functional.cross_entropy(logits, batch.target)
        else:
            loss = nn.functional.binary_cross_entropy_with_logits(logits, batch.target.float())
        metrics.update(logits.detach(), batch.target)
        mean.update(loss.detach(), len(logits))
        # Lightning reads the metrics at the epoch's end. Naming them costs a millisecond each.
        if mean.update_count == 1:
            named = {f"{stage}_loss": mean, **dict(metrics.items(copy_state=False))}
            self.log_dict(named, on_step=False, on_epoch=True, batch_size=len(logits))
        return loss
