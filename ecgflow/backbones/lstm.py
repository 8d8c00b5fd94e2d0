"""The LSTM of Cinar and Tuncer (2021)."""

import math
from typing import ClassVar

from torch import Tensor, nn

from ecgflow.backbones.inputs import require_rate, require_signals
from ecgflow.errors import require_positive


class LSTM(nn.Module):
    """Two LSTM layers that read a signal in consecutive pieces, and classify their last state.

    Args:
        input_shape: Leads and time.
        num_classes: Number of logits.
        steps: The number of pieces. Zeros before the signal fill up the first.
        first_units: Width of the first layer.
        second_units: Width of the second.
        dropout: Rate before the last layer.
    """

    taps: ClassVar[dict[str, str]] = {"lstm2": "last_state"}

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int,
        steps: int = 85,
        first_units: int = 771,
        second_units: int = 1542,
        dropout: float = 0.5,
    ) -> None:
        super().__init__()
        require_positive(steps=steps, first_units=first_units, second_units=second_units)
        require_signals("lstm", input_shape, steps)
        require_rate("lstm", dropout)
        leads, samples = input_shape
        self._piece = math.ceil(samples / steps)
        self.lstm1 = nn.LSTM(leads * self._piece, first_units, batch_first=True)
        self.lstm2 = nn.LSTM(first_units, second_units, batch_first=True)
        self.last_state = nn.Identity()
        self.dropout = nn.Dropout(dropout)
        self.output = nn.Linear(second_units, num_classes)

    def forward(self, signals: Tensor) -> Tensor:
        filled = nn.functional.pad(signals, (-signals.shape[-1] % self._piece, 0))
        pieces = filled.unflatten(2, (-1, self._piece)).transpose(1, 2).flatten(2)
        states = self.lstm2(self.lstm1(pieces)[0])[0]
        return self.output(self.dropout(self.last_state(states[:, -1])))
