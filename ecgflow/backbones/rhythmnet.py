"""A network for rhythms, which reads the series of beats around a window."""

import torch
from torch import Tensor, nn

from ecgflow.backbones.fusion import ContextNetwork
from ecgflow.backbones.inputs import require_rate, require_signals
from ecgflow.backbones.layers import MeanAndMax
from ecgflow.backbones.lead_encoder import halving_convolutions, require_context
from ecgflow.errors import require_positive

# The layout of the context `rhythm-series`. Its first channel says where there is a beat, and its
# second which of those lie in the window. The intervals follow, and then the beats' shapes.
CHANNELS, BEATS = 15, 64
_OF_SHAPES = 6
_DILATIONS = (1, 2, 4)
_WAVEFORM = 8


class RhythmNet(ContextNetwork):
    """Convolutions along the beats, pooled over the window, its neighbourhood and all of them.

    Args:
        input_shape: Leads and time.
        num_classes: Number of logits.
        context_width: The number of context features.
        context_noise: Standard deviation of what training adds to the features of beats' shapes.
        width: Filters along the beats.
        dropout: Rate before the last layer.
    """

    def __init__(
        self,
        input_shape: tuple[int, ...],
        num_classes: int,
        context_width: int = CHANNELS * BEATS,
        context_noise: float = 0.0,
        width: int = 32,
        dropout: float = 0.1,
    ) -> None:
        super().__init__()
        require_positive(width=width)
        require_signals("rhythmnet", input_shape, 16)
        require_rate("rhythmnet", dropout)
        require_context("rhythmnet", "rhythm-series", context_width, CHANNELS * BEATS)
        self._noise = context_noise
        self.waveform = nn.Sequential(
            *halving_convolutions([1, 6, 8, 12, 16]), MeanAndMax(), nn.Linear(32, _WAVEFORM)
        )
        self.stem = nn.Conv1d(CHANNELS, width, 3, padding=1)
        self.blocks = nn.ModuleList(
            nn.Conv1d(width, width, 3, padding=step, dilation=step) for step in _DILATIONS
        )
        self.decision = nn.Sequential(
            nn.Linear(3 * width + _WAVEFORM + 1, 2 * width),
            nn.SiLU(),
            nn.Dropout(dropout),
            nn.Linear(2 * width, num_classes),
        )

    def usual_context(self) -> tuple[Tensor, Tensor]:
        return torch.full((CHANNELS * BEATS,), 0.6), torch.full((CHANNELS * BEATS,), 0.1)

    def forward(self, inputs: Tensor, context: Tensor) -> Tensor:
        series = context.reshape(-1, CHANNELS, BEATS)
        is_there, in_window = series[:, :1], series[:, 1:2]
        if self.training and self._noise:
            shapes = series[:, _OF_SHAPES:]
            # One draw for all of a window's beats, which pooling cannot average away.
            shapes = shapes + self._noise * torch.randn_like(shapes[..., :1]) * is_there
            series = torch.cat([series[:, :_OF_SHAPES], shapes], 1)
        features = nn.functional.silu(self.stem(series)) * is_there
        for block in self.blocks:
            features = features + nn.functional.silu(block(features)) * is_there
        away = torch.linspace(-3, 3, BEATS, device=series.device)
        weights = torch.cat([is_there * torch.exp(-(away**2)), is_there, in_window], 1)
        pooled = features @ (weights / (weights.sum(2, keepdim=True) + 0.1)).transpose(1, 2)
        leads = self.waveform(inputs.reshape(-1, 1, inputs.shape[2]))
        waveform = leads.reshape(-1, inputs.shape[1], _WAVEFORM).mean(1)
        return self.decision(torch.cat([pooled.flatten(1), waveform, is_there.mean(2)], 1))
