"""Any architecture of timm, as `timm/<model>`."""

from collections.abc import Callable
from typing import Any

import timm
import torch
from torch import Tensor, nn

from ecgflow.backbones.inputs import require_images, require_rate
from ecgflow.backbones.transfer import ImageNetBackbone
from ecgflow.errors import EcgflowError, unknown_name

# ecgflow sets these itself. Some would also let a run from someone else fetch or unpickle a file.
_OWN_ARGUMENTS = (
    *("pretrained", "pretrained_cfg", "pretrained_cfg_overlay", "checkpoint_path", "cache_dir"),
    *("model_name", "in_chans", "features_only"),
)


class TimmBackbone(ImageNetBackbone):
    """timm's pooled features under one linear layer."""

    new_layers = ("output",)

    def __init__(
        self,
        model: str,
        input_shape: tuple[int, ...],
        num_classes: int,
        dropout: float,
        options: dict[str, Any],
    ) -> None:
        name = f"timm/{model}"
        require_images(name, input_shape, 8)
        require_rate(name, dropout)
        for key in set(options) & set(_OWN_ARGUMENTS):
            raise EcgflowError(f"In {name}: remove {key!r}. Starting weights are model.weights.")
        super().__init__(input_shape[0])
        self.model = model
        try:
            self.published: Any = timm.models.get_pretrained_cfg(model)
        except RuntimeError as error:  # An unknown tag of weights.
            raise EcgflowError(f"Cannot use {name}: {error}") from None
        self.arguments: dict[str, Any] = {"num_classes": 0, "in_chans": input_shape[0]}
        if self.published and self.published.fixed_input_size:
            self.arguments["img_size"] = tuple(input_shape[1:])
        self.arguments |= options
        try:
            self.net = timm.create_model(model, **self.arguments)
            with torch.no_grad():
                width = self.net.eval()(torch.zeros(1, *input_shape)).shape[1]
        except Exception as error:  # A wrong size or option fails in many ways.
            if options:
                raise EcgflowError(
                    f"{name} fails with the options {options}, on images of the shape "
                    f"{tuple(input_shape)}: {type(error).__name__}: {error}"
                ) from error
            usual = self.published.input_size[-1] if self.published else 224
            raise EcgflowError(
                f"{name} fails on images of the shape {tuple(input_shape)}: {error}\n"
                f"It was made for --data.pipeline.image.size {usual}."
            ) from error
        self.net.train()
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Linear(width, num_classes)
        self.taps = {"pooled": "net", **_stages(self.net)}

    def forward(self, images: Tensor) -> Tensor:
        images = self.normalised(images)
        # Faster on a CPU. Some other families reshape their maps in ways that need torch's layout.
        if images.device.type == "cpu" and isinstance(self.net, timm.models.ResNet):
            images = images.contiguous(memory_format=torch.channels_last)
        return self.output(self.dropout(self.net(images)))


def _stages(net: nn.Module) -> dict[str, str]:
    """The layers that timm itself offers as features."""
    layers = dict(net.named_modules())
    info: Any = getattr(net, "feature_info", [])
    names = [stage["module"] for stage in getattr(info, "info", info)]
    return {f"stage{n}": f"net.{name}" for n, name in enumerate(names, 1) if name in layers}


def factory(model: str) -> Callable[..., nn.Module]:
    # Only timm's own architectures: a name such as hf-hub:... would make it fetch a config.
    if ":" in model or not timm.is_model(model):
        raise unknown_name("timm model", model, timm.list_models())

    def create(
        input_shape: tuple[int, ...], num_classes: int, dropout: float = 0.0, **options: Any
    ) -> nn.Module:
        return TimmBackbone(model, input_shape, num_classes, dropout, options)

    return create


def names() -> list[str]:
    return timm.list_models()
