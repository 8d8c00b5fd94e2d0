"""A network for beats, which weighs what each of any number of leads says."""

import torch
from torch import Tensor, nn

from ecgflow.backbones.fusion import WAVEFORM_FEATURES, ContextNetwork, standardised, statistics_of
from ecgflow.backbones.lead_encoder import LeadEncoder, halving_convolutions

# The layout of the context `beat-series`: what the leads share, and then for each lead its
# features, the beat's aligned wave, and the usual beat's.
SHARED, OF_A_LEAD, WAVE = 86, 52, 96
_COMPARED = 24


class BeatNet(LeadEncoder):
    """With the context `beat-series`, it weighs what each of any number of leads says of a beat.

    Args:
        input_shape: Leads and time.
        num_classes: Number of logits.
        width: Hidden units of each dense layer.
        dropout: Rate before the last layer.
    """

    def __init__(
        self, input_shape: tuple[int, ...], num_classes: int, width: int = 96, dropout: float = 0.1
    ) -> None:
        super().__init__("beatnet", input_shape, num_classes, (6, 12, 16), width, dropout)
        self.context_width = SHARED + self.leads * (OF_A_LEAD + 2 * WAVE)

    def with_context(self, num_classes: int, noise: float) -> ContextNetwork:
        return _WithBeatSeries(self, num_classes, noise)


class _WithBeatSeries(ContextNetwork):
    """Each lead is described by the same layers, and gets a learned weight in the decision."""

    def __init__(self, waveform: BeatNet, num_classes: int, noise: float) -> None:
        super().__init__()
        self.waveform, self._leads, self._noise = waveform, waveform.leads, noise
        width, half, dropout = waveform.width, waveform.width // 2, waveform.dropout
        self.shared_norm = nn.BatchNorm1d(SHARED, affine=False)
        self.lead_norm = nn.BatchNorm1d(OF_A_LEAD, affine=False)
        self.timing = nn.Sequential(
            nn.Linear(SHARED, width), nn.SiLU(), nn.Linear(width, half), nn.SiLU()
        )
        self.comparison = nn.Sequential(
            *halving_convolutions([3, 12, 16, 24, 24]),
            nn.Flatten(),
            nn.Dropout(min(0.9, 2 * dropout)),
            nn.Linear(24 * WAVE // 16, _COMPARED),
        )
        self.lead = nn.Sequential(
            nn.Linear(OF_A_LEAD + half + _COMPARED + WAVEFORM_FEATURES, width),
            nn.SiLU(),
            nn.Linear(width, 1 + half),
        )
        self.decision = nn.Sequential(
            nn.Linear(3 * half, width),
            nn.SiLU(),
            nn.Dropout(dropout),
            nn.Linear(width, num_classes),
        )

    def usual_context(self) -> tuple[Tensor, Tensor]:
        shared, own = statistics_of(self.shared_norm), statistics_of(self.lead_norm)
        waves = (own[0].new_zeros(2 * WAVE), own[0].new_full((2 * WAVE,), 0.1))
        mean, deviation = (
            torch.cat([shared[n], *[own[n], waves[n]] * self._leads]) for n in (0, 1)
        )
        return mean, deviation

    def forward(self, inputs: Tensor, context: Tensor) -> Tensor:
        noise = self._noise * self.training
        timing = self.timing(standardised(self.shared_norm, context[:, :SHARED], noise))
        of_leads = context[:, SHARED:].reshape(-1, OF_A_LEAD + 2 * WAVE)
        waves = of_leads[:, OF_A_LEAD:].reshape(-1, 2, WAVE)
        if self.training:  # Where R and S are as large, either may have been turned up.
            signs, sizes = torch.randn_like(waves[:, :, :1]).split(1, 1)
            waves = waves * (signs + 0.7).sign() * (0.15 * sizes).exp()
        parts = [
            standardised(self.lead_norm, of_leads[:, :OF_A_LEAD], noise),
            timing[:, None].expand(-1, self._leads, -1).flatten(0, 1),
            self.comparison(torch.asinh(3 * torch.cat([waves, waves[:, :1] - waves[:, 1:]], 1))),
            self.waveform.each_lead(inputs).flatten(0, 1),
        ]
        leads = self.lead(torch.cat(parts, 1)).unflatten(0, (-1, self._leads))
        weights, features = leads[..., :1].softmax(1), nn.functional.silu(leads[..., 1:])
        return self.decision(torch.cat([(weights * features).sum(1), features.amax(1), timing], 1))
