"""The one LightningModule."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any, Self

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from torchmetrics import MetricCollection

from ecgflow import registry
from ecgflow.backbones.building import build_backbone, try_backbone
from ecgflow.backbones.fusion import context_scalers, logits_of, waveform_part
from ecgflow.backbones.taps import forward_with_taps
from ecgflow.backbones.transfer import ImageNetBackbone, freeze, new_layers, output_layer
from ecgflow.data.batches import Batch
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.inputs import Inputs
from ecgflow.errors import EcgflowError, require_positive, require_share, warn
from ecgflow.metrics.epoch import MeanLoss
from ecgflow.runs.parent import Parent
from ecgflow.training.callbacks.plateau import OnPlateau
from ecgflow.training.callbacks.tf32 import TF32
from ecgflow.training.compatibility import require_known_classes, require_same_windows
from ecgflow.training.distributed.batch_norm import keep_activations
from ecgflow.training.fine_tuning import OLD_LR_FACTOR, start_from
from ecgflow.training.frozen import FrozenFeatures, repeats_windows
from ecgflow.training.history import History
from ecgflow.training.losses import require_fitting_loss
from ecgflow.training.optimizers import OptimizerName, build_optimizer
from ecgflow.training.restoring import Restorable
from ecgflow.training.schedules import Scheduler, rate_factor
from ecgflow.training.weights import load_weights, require_unscaled_images
from ecgflow.utils.components import Component, plain_arguments
from ecgflow.utils.objects import Objects

if TYPE_CHECKING:
    Backbone = str | nn.Module
    Loss = str | Callable[[Tensor, Tensor], Tensor]
else:  # The signature is the config's schema, and a config must not name a class to import.
    Backbone = Loss = str


class ECGModule(Restorable):
    """Trains a backbone on an ECGDataModule, which gives it its input shape and its classes.

    The arguments are the config's `model` keys. The network is built when a Trainer first sets
    the module up, and is then `backbone`.
    """

    backbone: nn.Module
    loss: Callable[[Tensor, Tensor], Tensor]

    def __init__(
        self,
        backbone: Backbone | None = "oznet",
        backbone_options: dict[str, Any] | None = None,
        weights: str | None = None,
        frozen: bool = False,
        optimizer: OptimizerName = "adam",
        lr: float = 1e-3,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        scheduler: Scheduler = "constant",
        class_balance: float = 0.0,
        context_noise: float = 0.0,
        loss: Loss | None = None,
        loss_options: dict[str, Any] | None = None,
        parent: str | None = None,
        old_lr_factor: float = 1.0,
        tf32: bool = False,
    ) -> None:
        """
        Args:
            backbone: A registered backbone, or from Python an nn.Module that gives logits. With
                null there is no network, only heads.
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
            loss: A registered loss, or from Python any function of logits and targets. By default
                the task's own, such as cross-entropy.
            loss_options: That loss's options.
            parent: Start from the weights of this run or pretrained model. `--from` sets it.
            old_lr_factor: The share of `lr` for the layers that come from a parent or `weights`.
            tf32: In training steps, let a GPU multiply matrices with 10-bit mantissas.
        """
        super().__init__()
        # In a dict, so that torch does not take them for submodules yet.
        self._given: dict[str, Any] = {"backbone": backbone, "loss": loss}
        self._objects = Objects()
        backbone, loss = self._objects.name("backbone", backbone), self._objects.name("loss", loss)
        self.save_hyperparameters(settings := plain_arguments(ECGModule, locals()))
        if parent and weights:
            raise EcgflowError("A network starts from model.parent or model.weights, not both.")
        require_positive(lr=lr, old_lr_factor=old_lr_factor, context_noise=context_noise or None)
        require_share("model.class_balance", class_balance)
        if not (0 <= momentum < 1 and weight_decay >= 0):
            raise EcgflowError(
                "momentum must be from 0 to below 1, and weight_decay at least 0, but they are "
                f"{momentum} and {weight_decay}."
            )
        self.backbone_component: Component | None = None
        if backbone not in (None, "none"):
            options = settings["backbone_options"]
            self.backbone_component = Component.resolve("backbone", str(backbone), options)
        # A checkpoint should open for predicting where its loss object is not at hand.
        if loss and registry.OBJECT_MARK not in str(loss):
            Component.resolve("loss", str(loss), settings["loss_options"])
        self.lr = settings["lr"]
        self.taps: list[str] = []  # Returned beside the logits when testing.
        self._fixed_statistics: list[str] = []  # By name, because sync_batchnorm replaces layers.
        self._is_untried = False
        self._frozen_features: FrozenFeatures | None = None
        self.lineage: dict[str, Any] | None = None  # Once it has a parent's weights.

    @classmethod
    def from_run(cls, run: str | os.PathLike[str], **keys: Any) -> Self:
        """A model to fine-tune, with the network and the weights of a run or a pretrained model.

        Its last layer is made for the classes of the data that it is fitted on. Data without a
        pipeline gets the run's. `keys` are other arguments of the class, such as `frozen`.
        """
        parent = Parent.open(run)
        keys = {**parent.network_settings, "old_lr_factor": OLD_LR_FACTOR, **keys}
        return cls(**keys, parent=parent.name)

    @property
    def classes(self) -> list[str]:
        """The names of the classes or the targets, in the order of the outputs."""
        return self.inputs.classes

    @property
    def loss_component(self) -> Component:
        name = self.hparams["loss"] or self.inputs.task.default_loss
        return Component.resolve("loss", name, self.hparams["loss_options"])

    def build(self, inputs: Inputs, input_shape: tuple[int, ...] | None = None) -> None:
        """Create the network and the metrics, which depend on the data."""
        self._inputs, task, given = inputs, inputs.task, self._given["backbone"]
        self.input_shape = input_shape or inputs.build_pipeline().output_shape
        self.backbone = build_backbone(
            given if isinstance(given, nn.Module) else self.backbone_component,
            self.input_shape,
            task.outputs,
            inputs.window_settings.context_width,
            self.hparams["context_noise"],
        )
        if self.hparams["frozen"] and self.backbone_component:
            self._fixed_statistics = freeze(self.backbone, self._new_layers())
        elif self.hparams["parent"]:
            self._fixed_statistics = context_scalers(self.backbone)
        self.train_metrics, self.val_metrics, self.test_metrics = (
            task.epoch_metrics().clone(prefix=f"{stage}_") for stage in ("train", "val", "test")
        )
        self.train_loss, self.val_loss, self.test_loss = MeanLoss(), MeanLoss(), MeanLoss()
        self.train(self.training)
        self._load_waiting("backbone")

    def build_loss(self, data: ECGDataModule | None) -> None:
        """Without `data`, the loss has no class weights."""
        given, balance = self._given["loss"], self.hparams["class_balance"]
        component = None if callable(given) else self.loss_component
        weights, task = None, self.inputs.task
        if balance and data and data.task == task and len(train := data.windows_in("train")):
            weights = torch.from_numpy(task.class_weights(data.targets_of(train), balance)).float()
        loss = component.create(class_weights=weights) if component else given
        require_fitting_loss(loss, self.hparams["loss"], task)
        if balance and not (component and component.takes("class_weights")):
            raise EcgflowError(
                f"The loss {self.hparams['loss']} takes no class_weights, which "
                "model.class_balance needs. Remove that, or use data.class_balance."
            )
        self.loss = loss
        self._load_waiting("loss")

    def load_starting_weights(self) -> None:
        if self.has_weights or not self.backbone_component:
            return
        if source := self.hparams["parent"]:
            parent, name = Parent.open(source), self.backbone_component.name
            self.lineage = parent.lineage()
            self._inputs, self.history = start_from(
                parent, self.backbone, name, self.inputs, self.lineage["subjects"]
            )
        elif source := self.hparams["weights"]:
            if isinstance(backbone := waveform_part(self.backbone), ImageNetBackbone):
                require_unscaled_images([step["name"] for step in self.inputs.pipeline])
            load_weights(backbone, self.backbone_component.name, source)
        elif self.hparams["frozen"] and registry.OBJECT_MARK not in self.backbone_component.name:
            warn("model.frozen without model.weights keeps the backbone at its random start.")
        self.has_weights = True

    def fit_task(self, data: ECGDataModule) -> None:
        """Let the task learn from the training labels, as a regression does their scale."""
        if len(train := data.windows_in("train")):
            self._inputs = replace(self.inputs, task=self.inputs.task.fitted(train["label"]))

    def tap_widths(self, taps: Sequence[str], batch_size: int) -> dict[str, int]:
        """From a trial on zeros, which also finds a backbone that does not fit the data."""
        settings, component = self.inputs.window_settings, self.backbone_component
        shapes = [self.input_shape, settings.shape, (settings.context_width,)]
        batch = [(min(2, batch_size), *shape) for shape in shapes]
        name = component.name if component else None
        shape = self.inputs.task.output_shape(settings.length)
        return try_backbone(self.backbone, name, batch, shape, taps)

    def setup(self, stage: str) -> None:
        """Build the network for the Trainer's DataModule, or check that the two fit."""
        data = data_of(self.trainer)
        require_float32_input(self.trainer)
        self._frozen_features = None
        if stage == "fit":
            keep_activations(self.trainer.strategy)
            self._require_trainable(data)
        if self._inputs is None:
            if self.hparams["parent"] and not data.inputs.pipeline:
                steps = Parent.open(self.hparams["parent"]).description.pipeline
                self.build(replace(data.inputs, pipeline=steps))
            else:
                self.build(data.inputs, data.input_shape)
            self._is_untried = True
        if stage == "fit":
            self._try_once()
        self.load_starting_weights()
        if self.history or data.inputs != self.inputs:
            data.serve(self.inputs, self.history.statistics if self.history else None)
            require_same_windows(self.inputs, self.input_shape, data)
            if stage != "predict":
                require_known_classes(self.inputs, data, trains=stage == "fit")
        elif stage == "fit":
            data.serve_a_new_model()
        if stage == "fit" or (stage != "predict" and not self.inputs.task.is_fitted):
            self.fit_task(data)
        if stage != "predict" and (not hasattr(self, "loss") or self.hparams["class_balance"]):
            self.build_loss(data)

    def _try_once(self) -> None:
        """Outside training this waits, since a checkpoint may yet bring the network's classes."""
        if self._is_untried:
            self.tap_widths([], data_of(self.trainer).batch_size)
        self._is_untried = False

    on_validation_start = on_test_start = on_predict_start = _try_once

    def configure_callbacks(self) -> list[Callback]:
        """The scheduler `plateau` and `tf32` are callbacks."""
        present = self.trainer.callbacks  # type: ignore[attr-defined]

        def lacks(kind: type[Callback]) -> bool:
            return not any(isinstance(each, kind) for each in present)

        added: list[Callback] = [TF32()] if self.hparams["tf32"] and lacks(TF32) else []
        if self.hparams["scheduler"] == "plateau" and lacks(OnPlateau):
            monitor = data_of(self.trainer).task.monitor
            added.append(OnPlateau(monitor, lowers_rate=True, patience=None))
        return added

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """The optimiser of the parameters that are not frozen, and its schedule."""
        scheduler, slower = self.hparams["scheduler"], []
        if self.hparams["old_lr_factor"] != 1:
            new = {id(each) for layer in self._new_layers() for each in layer.parameters()}
            slower = [each for each in self.backbone.parameters() if id(each) not in new]
        optimizer = build_optimizer(self, self.hparams, float(self.lr), slower)
        if scheduler in ("constant", "plateau"):
            return optimizer
        # Counting them starts the loader, which must wait until a resume has set the generators.
        steps = cache(lambda: max(1, self.trainer.estimated_stepping_batches))
        schedule = LambdaLR(optimizer, lambda step: rate_factor(scheduler, step and step / steps()))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def require_schedule(self, trainer: Trainer, data: ECGDataModule) -> None:
        scheduler = self.hparams["scheduler"]
        if scheduler in ("cosine", "one-cycle") and trainer.max_epochs == trainer.max_steps == -1:
            raise EcgflowError(f"The scheduler {scheduler} needs trainer.max_epochs or max_steps.")
        if scheduler == "plateau":
            data.require_validation("The scheduler plateau")

    def train(self, mode: bool = True) -> Self:
        """Switch the mode. The statistics of frozen layers stay fixed."""
        super().train(mode)
        for name in self._fixed_statistics:
            self.backbone.get_submodule(name).eval()
        return self

    def forward(self, inputs: Tensor, context: Tensor | None = None) -> Tensor:
        """The logits of `inputs` that have been through the pipeline."""
        _ = self.inputs
        return logits_of(self.backbone, inputs, context)

    def outputs(self, batch: Batch, taps: Sequence[str]) -> tuple[Tensor, dict[str, Tensor]]:
        """Logits and features in float32, so that scores do not depend on training's precision."""
        with torch.autocast(batch.inputs.device.type, enabled=False):
            return forward_with_taps(self.backbone, batch.inputs, taps, batch.signal, batch.context)

    def on_fit_start(self) -> None:
        """Lightning would warn of the frozen layers' mode, which is set once it has looked."""
        super().train(self.training)

    def on_train_start(self) -> None:
        """Note what the model learns from. Frozen layers run now, and not in each epoch."""
        trainer, data = self.trainer, data_of(self.trainer)
        self.train(self.training)
        self.history = History.after(self.history, data)
        steps = ("forward", "training_step", "validation_step")  # A subclass's may need the inputs.
        is_plain = all(getattr(type(self), name) is getattr(ECGModule, name) for name in steps)
        if self.hparams["frozen"] and is_plain and repeats_windows(trainer):
            precision = trainer.precision_plugin.forward_context()
            self._frozen_features = FrozenFeatures.of(self.backbone, data, precision)

    def has_features_of_batches(self) -> bool:
        """Then the next step needs no pipeline. The DataModule asks before each batch."""
        if self._frozen_features and not self._frozen_features.still_hold:
            self._frozen_features = None
        return self._frozen_features is not None

    def on_fit_end(self) -> None:
        """Let go of the frozen layers' features."""
        self.train(self.training)
        self._frozen_features = None

    def training_step(self, batch: Batch) -> Tensor:
        """Logs train_loss and the task's scores, such as train_balanced_accuracy."""
        return self._step(self._logits(batch), batch, "train", self.train_loss, self.train_metrics)

    def validation_step(self, batch: Batch) -> Tensor:
        """Logs the same scores as training, with the prefix val_."""
        return self._step(self._logits(batch), batch, "val", self.val_loss, self.val_metrics)

    def test_step(self, batch: Batch, batch_idx: int = 0) -> dict[str, Any]:
        """Logs the same scores with the prefix test_, and returns `logits` and `features`."""
        logits, features = self.outputs(batch, self.taps)
        if self.backbone_component:
            self._step(logits, batch, "test", self.test_loss, self.test_metrics)
        return {"logits": logits, "features": features}

    def on_test_epoch_end(self) -> None:
        """Logs test_unseen_subjects: 1 if no test subject can have been in training, else 0."""
        unseen = History.are_unseen(self.history, data_of(self.trainer), warns=True)
        self.log("test_unseen_subjects", float(unseen), sync_dist=True)

    def predict_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The probabilities [batch, classes] or [batch, classes, time], or the estimates."""
        return self.inputs.task.activate(self.outputs(batch, [])[0])

    def _logits(self, batch: Batch) -> Tensor:
        if self._frozen_features:
            return self._frozen_features.logits(batch)
        return self(batch.inputs, batch.context)

    def _new_layers(self) -> list[nn.Module]:
        """A parent has trained even those that ImageNet weights would leave new."""
        if not self.hparams["parent"]:
            return new_layers(self.backbone)
        return [self.backbone.get_submodule(output_layer(self.backbone, self.inputs.task.outputs))]

    def _require_trainable(self, data: ECGDataModule) -> None:
        data.task.require_trainable()
        self.require_schedule(self.trainer, data)
        if not self.backbone_component:
            raise EcgflowError("There is no backbone to train. Trainer.test fits heads alone.")

    def _step(
        self, logits: Tensor, batch: Batch, stage: str, mean: MeanLoss, metrics: MetricCollection
    ) -> Tensor:
        rows, targets = self.inputs.task.for_loss(logits, batch.target)
        loss = self.loss(rows, targets) if len(rows) else rows.sum()  # No sample may be labelled.
        if loss.ndim:
            raise EcgflowError(
                f"The loss must be one number, but has the shape {tuple(loss.shape)}."
            )
        metrics.update(self.inputs.task.for_metrics(logits.detach()), batch.target)
        mean.update(loss.detach(), len(logits))
        # Lightning reads the metrics at the epoch's end. Naming them costs a millisecond each.
        if mean.update_count == 1:
            named = {f"{stage}_loss": mean, **dict(metrics.items(copy_state=False))}
            self.log_dict(named, on_step=False, on_epoch=True, batch_size=len(logits))
        return loss


def data_of(trainer: Trainer) -> ECGDataModule:
    if not isinstance(data := getattr(trainer, "datamodule", None), ECGDataModule):
        raise EcgflowError(
            "ecgflow's model and callbacks need an ECGDataModule, as in trainer.fit(model, data). "
            "ECGDataModule.from_arrays makes one of your own windows."
        )
    return data


def require_float32_input(trainer: Trainer) -> None:
    if trainer.precision not in ("32-true", "16-mixed", "bf16-mixed"):
        raise EcgflowError(
            f"trainer.precision {trainer.precision} would also convert the raw signal. "
            "Use 32, bf16-mixed or 16-mixed."
        )
