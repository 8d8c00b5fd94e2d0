"""What the networks on signals are built from."""

import torch
from torch import Tensor, nn

from ecgflow.errors import EcgflowError


def require_odd(name: str, kernel: int) -> None:
    if kernel % 2 == 0:
        raise EcgflowError(f"{name}'s kernel must be odd, but is {kernel}.")


def normed_convolution(channels: int, filters: int, kernel: int, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv1d(channels, filters, kernel, stride, kernel // 2, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm1d(filters))


def activated_convolution(
    channels: int, filters: int, kernel: int, stride: int = 1
) -> nn.Sequential:
    return normed_convolution(channels, filters, kernel, stride).append(nn.ReLU())


class MeanAndMax(nn.Module):
    """Over time. The mean sees what every beat has, and the maximum what a single beat has."""

    def forward(self, features: Tensor) -> Tensor:
        return torch.cat([features.mean(2), features.amax(2)], 1)
