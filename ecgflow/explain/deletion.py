"""The deletion check: hiding the regions that a map ranks highest must hurt more than any."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

SHARES = (0.05, 0.1, 0.25, 0.5)  # Of all regions.
RANDOM_ORDERS = 19  # A map that means nothing beats them all one time in twenty.
LEAST_DROP = 0.1  # In log-odds. Less moves a probability by under 2.5 points.
_REGIONS_OF_IMAGE, _REGIONS_OF_SIGNAL = (12, 12), (1, 64)


def deletion_curves(
    output: Callable[[Tensor], Tensor],
    input: Tensor,
    attribution: Tensor,
    filling: Tensor,
    rng: np.random.Generator,
    batch_size: int,
) -> NDArray[np.float32]:
    """The output [order, share] as regions give way to `filling`. The first order is the map's.

    Inputs are [leads, colours, height, width].
    """
    region = _regions(attribution.shape)
    sizes = np.bincount(region.ravel())
    # By mean, not sum, or larger regions would come first and hide more than random ones do.
    means = np.bincount(region.ravel(), attribution.sum(1).flatten().cpu().numpy()) / sizes
    ties, *by_chance = (rng.permutation(len(sizes)) for _ in range(1 + RANDOM_ORDERS))
    ranks = np.stack([np.argsort(np.lexsort((ties, -means))), *by_chance])
    counts = np.ceil(np.multiply(SHARES, len(sizes)))
    hidden = torch.from_numpy(ranks[:, None] < counts[:, None]).flatten(0, 1).to(input.device)
    outputs = [
        output(torch.where(batch[:, region].unsqueeze(2), filling, input))
        for batch in hidden.split(batch_size)
    ]
    return torch.cat(outputs).view(len(ranks), -1).cpu().numpy()


def _regions(shape: torch.Size) -> NDArray[np.int64]:
    """The number of the region at each [lead, row, column]."""
    leads, _, height, width = shape
    rows, columns = _REGIONS_OF_IMAGE if height > 1 else _REGIONS_OF_SIGNAL
    rows, columns = min(rows, height), min(columns, width)
    row, column = np.arange(height) * rows // height, np.arange(width) * columns // width
    return (np.arange(leads)[:, None, None] * rows + row[:, None]) * columns + column
