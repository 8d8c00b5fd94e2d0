"""AlexNet, SqueezeNet 1.1 and VGG16 from torchvision, and VGG16 with a small classifier."""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torchvision import models

from ecgflow.backbones.inputs import require_images, require_rate
from ecgflow.backbones.transfer import ImageNetBackbone


class AveragePool(nn.Module):
    """`nn.AdaptiveAvgPool2d` by matrix products.

    On CUDA that layer has no deterministic gradient, and on Apple's MPS it refuses most sizes.
    """

    def __init__(self, side: int) -> None:
        super().__init__()
        self._side = side

    def forward(self, maps: Tensor) -> Tensor:
        if maps.shape[2:] == (self._side, self._side):
            return maps
        rows, columns = (self._shares(size, maps) for size in maps.shape[2:])
        return rows @ maps @ columns.T

    def _shares(self, size: int, like: Tensor) -> Tensor:
        """[side, size]: each output is the mean of the inputs that its span overlaps."""
        new = torch.arange(self._side, device=like.device)[:, None]
        old = torch.arange(size, device=like.device)
        overlaps = ((old + 1) * self._side > new * size) & (old * self._side < (new + 1) * size)
        return (overlaps / overlaps.sum(1, keepdim=True).to(like.dtype)).to(like.dtype)


class TorchvisionBackbone(ImageNetBackbone):
    """`net` keeps torchvision's names, so that the published state dict fits it."""

    published: ClassVar[models.WeightsEnum]

    def __init__(self, net: nn.Module, channels: int) -> None:
        super().__init__(channels)
        self.net = net
        if isinstance(pool := getattr(net, "avgpool", None), nn.AdaptiveAvgPool2d):
            net.avgpool = AveragePool(pool.output_size[0])  # type: ignore[index, arg-type]
        first = net.get_submodule("features.0")
        if isinstance(first, nn.Conv2d) and first.in_channels != channels:
            first.weight = nn.Parameter(first.weight.data[:, torch.arange(channels) % 3])
            first.in_channels = channels

    def forward(self, images: Tensor) -> Tensor:
        images = self.normalised(images)
        if images.device.type == "cpu":
            images = images.contiguous(memory_format=torch.channels_last)
        return self.net(images)


class AlexNet(TorchvisionBackbone):
    """Krizhevsky et al. (2012), in torchvision's form."""

    published = models.AlexNet_Weights.IMAGENET1K_V1
    new_layers = ("net.classifier.6",)
    taps: ClassVar[dict[str, str]] = {
        "pool5": "net.avgpool",
        "fc6": "net.classifier.2",
        "fc7": "net.classifier.5",
    }

    def __init__(
        self, input_shape: tuple[int, ...], num_classes: int, dropout: float = 0.5
    ) -> None:
        require_images("alexnet", input_shape, 63)
        require_rate("alexnet", dropout)
        super().__init__(models.alexnet(num_classes=num_classes, dropout=dropout), input_shape[0])


class SqueezeNet(TorchvisionBackbone):
    """Iandola et al. (2016), version 1.1 as in MATLAB."""

    published = models.SqueezeNet1_1_Weights.IMAGENET1K_V1
    new_layers = ("net.classifier.1",)
    # It has no linear layer, so it names `features` itself.
    taps: ClassVar[dict[str, str]] = {"features": "pool", "fire9": "net.features"}

    def __init__(
        self, input_shape: tuple[int, ...], num_classes: int, dropout: float = 0.5
    ) -> None:
        require_images("squeezenet", input_shape, 17)
        require_rate("squeezenet", dropout)
        net = models.squeezenet1_1(num_classes=num_classes, dropout=dropout)
        # With a few classes, a ReLU on the logits soon leaves them all at zero for good.
        net.classifier[2] = nn.Identity()
        net.classifier.append(nn.Flatten())
        super().__init__(net, input_shape[0])
        self.pool = nn.AdaptiveAvgPool2d(1)

    def forward(self, images: Tensor) -> Tensor:
        maps = self.net.get_submodule("features")(self.normalised(images))
        self.pool(maps)  # For the tap alone.
        return self.net.get_submodule("classifier")(maps)


class VGG16(TorchvisionBackbone):
    """Simonyan and Zisserman (2015)."""

    published = models.VGG16_Weights.IMAGENET1K_V1
    new_layers = ("net.classifier.6",)
    taps: ClassVar[dict[str, str]] = {
        "fc7": "net.classifier.4",
        "fc6": "net.classifier.1",
        "pool5": "net.features",
    }

    def __init__(
        self, input_shape: tuple[int, ...], num_classes: int, dropout: float = 0.5
    ) -> None:
        require_images("vgg16", input_shape, 32)
        require_rate("vgg16", dropout)
        super().__init__(models.vgg16(num_classes=num_classes, dropout=dropout), input_shape[0])


class VGG16Custom(TorchvisionBackbone):
    """VGG16's convolutions under the classifier of Rashed-Al-Mahfuz et al. (2021)."""

    published = models.VGG16_Weights.IMAGENET1K_V1
    new_layers = ("net.classifier",)
    taps: ClassVar[dict[str, str]] = {
        "fc512": "net.classifier.4",
        "fc256": "net.classifier.2",
        "pool5": "net.features",
    }

    def __init__(
        self, input_shape: tuple[int, ...], num_classes: int, dropout: float = 0.5
    ) -> None:
        require_images("vgg16-custom", input_shape, 32)
        require_rate("vgg16-custom", dropout)
        channels, height, width = input_shape
        net = nn.Sequential()
        net.features = models.vgg.make_layers(models.vgg.cfgs["D"])
        net.classifier = nn.Sequential(
            nn.Flatten(),
            nn.Linear(512 * (height // 32) * (width // 32), 256),
            nn.ReLU(),
            nn.Linear(256, 512),
            nn.ReLU(),
            nn.Dropout(dropout),
            nn.Linear(512, num_classes),
        )
        # Under torch's default, the signal would fade to nothing over thirteen convolutions.
        for layer in net.modules():
            if isinstance(layer, nn.Conv2d) and layer.bias is not None:
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
                nn.init.zeros_(layer.bias)
        super().__init__(net, channels)
