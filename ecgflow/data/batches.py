"""What a DataLoader carries."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from ecgflow.data.store import Signals
from ecgflow.utils.ranks import Ranks


class Batch(NamedTuple):
    """What an ECGDataModule gives each step."""

    inputs: Tensor  # Raw windows [batch, leads, time], until the pipeline has run on the device.
    signal: Tensor  # The raw windows, also afterwards.
    # Class numbers [batch], or [batch, time] in a segmentation. Otherwise a value for each output.
    target: Tensor
    context: Tensor  # [batch, features] known beside the waveform, such as RR intervals.
    row: Tensor  # [batch]: each window's row in the store, which identifies it across ranks.


class StoredWindows(Dataset[Batch]):
    """Some rows of a store, read a batch at a time."""

    def __init__(self, signals: Signals, rows: NDArray[np.int64], targets: Any) -> None:
        self._signals, self._rows, self._targets = signals, rows, targets

    def __len__(self) -> int:
        return len(self._rows)

    def __getitems__(self, positions: list[int]) -> Batch:
        rows = self._rows[positions]
        windows, context = map(torch.from_numpy, self._signals.read_with_context(rows))
        target = torch.from_numpy(self._targets[positions])
        return Batch(
            inputs=windows,
            signal=windows,
            target=target.float() if target.is_floating_point() else target,
            context=context,
            row=torch.from_numpy(rows),
        )


class JoinedWindows(Dataset[Batch]):
    """Those of several stores. A batch has its windows by store, and its rows are theirs."""

    def __init__(self, parts: list[StoredWindows]) -> None:
        self._parts, self._firsts = parts, np.cumsum([0, *map(len, parts)])

    def __len__(self) -> int:
        return int(self._firsts[-1])

    def __getitems__(self, positions: list[int]) -> Batch:
        numbers = np.searchsorted(self._firsts, positions, "right") - 1
        within = positions - self._firsts[numbers]
        batches = (
            self._parts[number].__getitems__(within[numbers == number].tolist())
            for number in np.unique(numbers)
        )
        return Batch(*map(torch.cat, zip(*batches, strict=True)))


class InOrder(DistributedSampler[int]):
    """A rank's own windows. Lightning would replace another type with a sampler that pads."""

    def __init__(self, windows: int) -> None:
        self._windows = windows

    def __len__(self) -> int:
        return self._windows

    def __iter__(self) -> Iterator[int]:
        return iter(range(self._windows))


class EpochOrder(InOrder):
    """A new order at each epoch, dealt out among the ranks.

    All must take the same number of steps, so the last few windows sit the epoch out. With
    `weights`, an epoch draws as many windows, with replacement.
    """

    def __init__(
        self, windows: int, ranks: Ranks, weights: NDArray[np.float64] | None = None
    ) -> None:
        self._windows, self._ranks = windows, ranks
        self._chances = None if weights is None else weights / weights.sum()

    def __len__(self) -> int:
        return self._windows // self._ranks.count

    def __iter__(self) -> Iterator[int]:
        # From the global generator, which a checkpoint keeps.
        seed = self._ranks.on_first(lambda: int(torch.empty((), dtype=torch.int64).random_()))
        if self._chances is None:
            generator = torch.Generator().manual_seed(seed)
            order = torch.randperm(self._windows, generator=generator).numpy()
        else:  # torch's multinomial takes at most 2**24 windows.
            order = np.random.default_rng(seed).choice(
                self._windows, self._windows, p=self._chances
            )
        yield from map(int, order[self._ranks.rank :: self._ranks.count][: len(self)])


class Loader(DataLoader[Batch]):
    """Each pass takes one number from the global generator, with or without workers.

    torch takes its workers' seed only when it starts them, so a resumed training whose workers
    stay alive would go on with other random numbers. Give this one a `generator` of its own.
    """

    def __iter__(self) -> Any:
        torch.empty((), dtype=torch.int64).random_()
        return super().__iter__()


def already_collated(batch: Batch) -> Batch:
    return batch
