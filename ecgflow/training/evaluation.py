"""One pass of a trained network over a split. The ranks share it, and the first gets the output."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from ecgflow.data.batches import Batch
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.errors import EcgflowError
from ecgflow.training.module import ECGClassifier
from ecgflow.training.trainers import evaluation_trainer
from ecgflow.utils.ranks import Ranks

# What stays on the device between two copies to the host.
_HELD_BYTES, _HELD_BATCHES = 1 << 24, 256


class Output(NamedTuple):
    rows: Tensor
    logits: Tensor
    features: dict[str, Tensor]


@dataclass(frozen=True)
class Evaluator:
    model: ECGClassifier
    data: ECGDataModule
    device: torch.device | None  # None takes a GPU if there is one.
    bars: bool

    def run(self, split: str, receive: Callable[[Output], None]) -> None:
        """`receive` gets each batch in order. Batches are the same on any number of ranks."""
        data, ranks = self.data, self.data.ranks
        expected, done = data.windows_in(split).index.to_numpy(), 0

        def checked(output: Output) -> None:
            nonlocal done
            if not np.array_equal(output.rows, expected[done : (done := done + len(output.rows))]):
                raise RuntimeError(f"The ranks' {split} windows came back out of order.")
            if not output.logits.isfinite().all():
                raise EcgflowError(f"The network gives NaN or infinity for some {split} windows.")
            receive(output)

        gatherer = _Gatherer(ranks, data.batch_size, checked)
        if ranks.rank * data.batch_size < len(expected):
            trainer = evaluation_trainer(gatherer, self.device, self.bars and ranks.is_first)
            trainer.test(self.model, datamodule=data.testing_on(split), verbose=False)
        while not gatherer.hand_over(finished=True):
            pass


class _Gatherer(Callback):
    """Ranks take the batches in turn, and equal batches fill their holds at the same time."""

    def __init__(self, ranks: Ranks, batch_size: int, receive: Callable[[Output], None]) -> None:
        self._ranks, self._batch_size, self._receive = ranks, batch_size, receive
        self._held: list[Output] = []

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._held.append(output := Output(batch.row, **outputs))
        size = sum(each.nbytes for each in (output.logits, *output.features.values()))
        if len(self._held) >= _HELD_BATCHES or len(self._held) * size >= _HELD_BYTES:
            self.hand_over(finished=False)

    def hand_over(self, finished: bool) -> bool:
        """Whether every rank has finished."""
        held, self._held = _joined_on_host(self._held) if self._held else None, []
        parts = self._ranks.to_first((held, finished))

        def deliver() -> bool:
            of_ranks = [_batches(output, self._batch_size) for output, _ in parts if output]
            for turn in itertools.zip_longest(*of_ranks):
                for output in filter(None, turn):
                    self._receive(output)
            return all(has_finished for _, has_finished in parts)

        return self._ranks.on_first(deliver)


def _joined_on_host(outputs: list[Output]) -> Output:
    rows, logits, features = zip(*outputs, strict=True)
    taps = {tap: torch.cat([each[tap] for each in features]).cpu() for tap in features[0]}
    return Output(torch.cat(rows).cpu(), torch.cat(logits).cpu(), taps)


def _batches(output: Output, size: int) -> list[Output]:
    parts = (slice(first, first + size) for first in range(0, len(output.rows), size))
    return [
        Output(output.rows[at], output.logits[at], {t: v[at] for t, v in output.features.items()})
        for at in parts
    ]
