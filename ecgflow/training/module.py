"""The one LightningModule, which every backbone shares."""

from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from torchmetrics import MetricCollection

from ecgflow.backbones.building import build_backbone
from ecgflow.backbones.fusion import logits_of
from ecgflow.backbones.taps import forward_with_taps
from ecgflow.backbones.transfer import freeze
from ecgflow.data.balance import class_weights, require_balance
from ecgflow.data.batches import Batch
from ecgflow.errors import EcgflowError, require_positive
from ecgflow.metrics.epoch import MeanLoss, epoch_metrics
from ecgflow.tasks.base import Task
from ecgflow.training.schedules import Scheduler, rate_factor
from ecgflow.utils.components import Component

_OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "sgd": torch.optim.SGD,
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "rmsprop": torch.optim.RMSprop,
}


class ECGClassifier(LightningModule):
    """Trains a registered backbone with cross-entropy: over the classes, or for each of several."""

    _class_weights: Tensor | None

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
        scheduler: Scheduler = "constant",
        class_balance: float = 0.0,
        context_noise: float = 0.0,
    ) -> None:
        """
        Args:
            backbone: A registered backbone. With null there is no network, only heads.
            backbone_options: That backbone's options.
            weights: Start from `imagenet`, or a local copy of that file. By default, at random.
            frozen: Train only the new last layers. Batch norm's statistics stay fixed too.
            optimizer: The optimiser.
            lr: Its learning rate, and the highest of a schedule.
            momentum: Momentum of sgd. The other optimisers do not use it.
            weight_decay: L2 penalty, or decoupled decay for adamw.
            scheduler: cosine falls to zero, and one-cycle first rises. plateau halves the rate
                after every three validations without a better score.
            class_balance: Weigh rare classes more in the loss: from 0, not at all, to 1, where
                all classes count alike.
            context_noise: Standard deviation of the noise that training adds to the standardised
                data.context.
        """
        super().__init__()
        require_positive(lr=lr, context_noise=context_noise or None)
        require_balance("model.class_balance", class_balance)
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
        self.scheduler, self._class_balance = scheduler, class_balance
        self._context_noise = context_noise
        self.register_buffer("_class_weights", None, persistent=False)
        self.taps: list[str] = []  # Returned beside the logits when testing.

    def build(self, input_shape: tuple[int, ...], task: Task, context_width: int = 0) -> None:
        """Create what depends on the data."""
        self.backbone = build_backbone(
            self.backbone_component,
            input_shape,
            len(task.classes),
            context_width,
            self._context_noise,
        )
        if self.frozen and self.backbone_component:
            self._fixed_statistics = freeze(self.backbone)
            self.train()
        self.train_metrics = epoch_metrics(len(task.classes), task.multilabel)
        self.val_metrics = self.train_metrics.clone(prefix="val_")
        self.train_loss, self.val_loss = MeanLoss(), MeanLoss()

    def weigh_classes(self, training_targets: NDArray[np.int64]) -> None:
        if self._class_balance:
            weights = class_weights(training_targets, self._class_balance)
            self._class_weights = torch.from_numpy(weights).float()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for name in self._fixed_statistics:
            self.backbone.get_submodule(name).eval()
        return self

    def forward(self, inputs: Tensor, context: Tensor | None = None) -> Tensor:
        return logits_of(self.backbone, inputs, context)

    def training_step(self, batch: Batch) -> Tensor:
        return self._step(batch, "train", self.train_loss, self.train_metrics)

    def validation_step(self, batch: Batch) -> Tensor:
        return self._step(batch, "val", self.val_loss, self.val_metrics)

    def test_step(self, batch: Batch, batch_idx: int) -> dict[str, Any]:
        logits, features = forward_with_taps(
            self.backbone, batch.inputs, self.taps, batch.signal, batch.context
        )
        return {"logits": logits, "features": features}

    def configure_optimizers(self) -> OptimizerLRScheduler:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        options: dict[str, Any] = {"lr": self.lr, "weight_decay": self._weight_decay}
        if self._optimizer == "sgd":
            options["momentum"] = self._momentum
        optimizer = _OPTIMIZERS[self._optimizer](parameters, **options)
        if self.scheduler in ("constant", "plateau"):  # The callback OnPlateau does the latter.
            return optimizer
        steps, scheduler = max(1, self.trainer.estimated_stepping_batches), self.scheduler
        schedule = LambdaLR(optimizer, lambda step: rate_factor(scheduler, step / steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _loss(self, logits: Tensor, target: Tensor) -> Tensor:
        weights = self._class_weights
        if target.ndim > 1:
            return nn.functional.binary_cross_entropy_with_logits(
                logits, target.float(), pos_weight=weights
            )
        if weights is None:
            return nn.functional.cross_entropy(logits, target)
        # torch's own mean divides by the batch's weights, so batches would not add up.
        return nn.functional.cross_entropy(logits, target, weights, reduction="none").mean()

    def _step(self, batch: Batch, stage: str, mean: MeanLoss, metrics: MetricCollection) -> Tensor:
        logits = self(batch.inputs, batch.context)
        loss = self._loss(logits, batch.target)
        metrics.update(logits.detach(), batch.target)
        mean.update(loss.detach(), len(logits))
        # Lightning reads the metrics at the epoch's end. Naming them costs a millisecond each.
        if mean.update_count == 1:
            named = {f"{stage}_loss": mean, **dict(metrics.items(copy_state=False))}
            self.log_dict(named, on_step=False, on_epoch=True, batch_size=len(logits))
        return loss
