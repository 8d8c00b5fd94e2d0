"""A network for rhythms, which reads the series of beats around a window."""

import torch
from torch import Tensor, nn

from ecgflow.backbones.fusion import WAVEFORM_FEATURES, ContextNetwork
from ecgflow.backbones.lead_encoder import LeadEncoder

# The layout of the context `rhythm-series`. Its first channel says where there is a beat, and its
# second which of those lie in the window. The intervals follow, and then the beats' shapes.
CHANNELS, BEATS = 15, 64
_OF_SHAPES = 6
_DILATIONS = (1, 2, 4)


class RhythmNet(LeadEncoder):
    """With the context `rhythm-series`, it reads the series of beats around a window.

    Args:
        input_shape: Leads and time.
        num_classes: Number of logits.
        width: Filters along the beats.
        dropout: Rate before the last layer.
    """

    context_width = CHANNELS * BEATS

    def __init__(
        self, input_shape: tuple[int, ...], num_classes: int, width: int = 32, dropout: float = 0.1
    ) -> None:
        super().__init__("rhythmnet", input_shape, num_classes, (6, 8, 12, 16), width, dropout)

    def with_context(self, num_classes: int, noise: float) -> ContextNetwork:
        return _WithRhythmSeries(self, num_classes, noise)


class _WithRhythmSeries(ContextNetwork):
    """Convolutions along the beats, pooled over the window, its neighbourhood and all of them."""

    def __init__(self, waveform: RhythmNet, num_classes: int, noise: float) -> None:
        super().__init__()
        self.waveform, self._noise = waveform, noise
        width, dropout = waveform.width, waveform.dropout
        self.stem = nn.Conv1d(CHANNELS, width, 3, padding=1)
        self.blocks = nn.ModuleList(
            nn.Conv1d(width, width, 3, padding=step, dilation=step) for step in _DILATIONS
        )
        self.decision = nn.Sequential(
            nn.Linear(3 * width + WAVEFORM_FEATURES + 1, 2 * width),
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
        parts = [pooled.flatten(1), self.waveform(inputs), is_there.mean(2)]
        return self.decision(torch.cat(parts, 1))
