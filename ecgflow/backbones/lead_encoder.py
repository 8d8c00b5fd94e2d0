"""What the backbones share that are built for one kind of context."""

import itertools
from collections.abc import Sequence

from torch import Tensor, nn

from ecgflow.backbones.fusion import ContextNetwork
from ecgflow.backbones.inputs import require_rate, require_signals
from ecgflow.backbones.layers import MeanAndMax, activated_convolution
from ecgflow.errors import require_positive


def halving_convolutions(widths: Sequence[int]) -> list[nn.Module]:
    """From the first width to the last. Each one halves the time."""
    pairs = itertools.pairwise(widths)
    return [activated_convolution(*pair, 5 if n else 7, stride=2) for n, pair in enumerate(pairs)]


class LeadEncoder(nn.Module):
    """A few convolutions that take each lead alone. Without its own context, that is all.

    Attributes:
        context_width: That of the context for which `with_context` gives the whole network.
    """

    context_width: int

    def __init__(
        self,
        name: str,
        input_shape: tuple[int, ...],
        outputs: int,
        filters: Sequence[int],
        width: int,
        dropout: float,
    ) -> None:
        super().__init__()
        require_positive(width=width // 2)
        require_signals(name, input_shape, 1 << len(filters))
        require_rate(name, dropout)
        self.leads, self.width, self.dropout = input_shape[0], width, dropout
        self.layers = nn.Sequential(
            *halving_convolutions([1, *filters]), MeanAndMax(), nn.Linear(2 * filters[-1], outputs)
        )

    def each_lead(self, inputs: Tensor) -> Tensor:
        """[batch, lead, output]."""
        *layers, last = self.layers
        values = inputs.reshape(-1, 1, inputs.shape[2])
        for layer in layers:
            values = layer(values)
        # The tap `features` is the last layer's input, and needs a row for each window.
        return last(values.unflatten(0, (-1, self.leads)))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.each_lead(inputs).mean(1)

    def with_context(self, num_classes: int, noise: float) -> ContextNetwork:
        raise NotImplementedError
