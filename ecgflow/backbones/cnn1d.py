"""The 1D CNN of Bassiouni et al. (2022)."""

from typing import ClassVar

from torch import Tensor, nn

from ecgflow.backbones.inputs import require_signals

_BLOCKS = ((32, 32, 3), (32, 32, 2), (16, 16, 1))  # Filters, kernel, stride.
_SHORTEST = 230


class CNN1d(nn.Module):
    """Three convolution blocks and two linear layers, on the signal itself.

    Args:
        input_shape: Leads and time.
        num_classes: Number of logits.
    """

    taps: ClassVar[dict[str, str]] = {"fc": "fc", "pool3": "blocks"}

    def __init__(self, input_shape: tuple[int, ...], num_classes: int) -> None:
        super().__init__()
        require_signals("cnn1d", input_shape, _SHORTEST)
        channels, samples = input_shape
        self.blocks = nn.Sequential()
        for filters, kernel, stride in _BLOCKS:
            convolution = nn.Conv1d(channels, filters, kernel, stride)
            self.blocks.append(
                nn.Sequential(convolution, nn.ReLU(), nn.BatchNorm1d(filters), nn.MaxPool1d(2, 1))
            )
            channels, samples = filters, (samples - kernel) // stride
        self.fc = nn.Linear(channels * samples, 100)
        self.output = nn.Linear(100, num_classes)

    def forward(self, signals: Tensor) -> Tensor:
        return self.output(self.fc(self.blocks(signals).flatten(1)))
