"""A backbone plug-in. It does not import ecgflow: the entry point in pyproject.toml is enough."""

from torch import nn


def tinynet(input_shape: tuple[int, ...], num_classes: int, width: int = 16) -> nn.Module:
    """Two convolutions on an image. Heads get the input of the linear layer."""
    return nn.Sequential(
        nn.Conv2d(input_shape[0], width, 5, stride=2, padding=2),
        nn.BatchNorm2d(width),
        nn.ReLU(),
        nn.Conv2d(width, 2 * width, 3, stride=2, padding=1),
        nn.BatchNorm2d(2 * width),
        nn.ReLU(),
        nn.AdaptiveAvgPool2d((4, 1)),
        nn.Flatten(),
        nn.Linear(8 * width, num_classes),
    )
