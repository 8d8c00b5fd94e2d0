"""One pass of a trained network over a split. The ranks share it, and the first gets the output."""

import hashlib
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ecgflow.data.datamodule import ECGDataModule
from ecgflow.errors import EcgflowError
from ecgflow.training.module import ECGModule
from ecgflow.utils.modes import evaluating
from ecgflow.utils.ranks import Ranks

# What stays on the device between two copies to the host.
_HELD_BYTES, _HELD_BATCHES = 1 << 24, 256


class Output(NamedTuple):
    rows: Tensor
    logits: Tensor
    features: dict[str, Tensor]

    def require_finite(self, split: str) -> None:
        if not self.logits.isfinite().all():
            raise EcgflowError(f"The network gives NaN or infinity for some {split} windows.")


def evaluate(
    model: ECGModule,
    data: ECGDataModule,
    split: str,
    taps: Sequence[str],
    receive: Callable[[Output], None],
) -> None:
    """`receive` gets each batch in order. Batches are the same on any number of ranks."""
    windows, done = data.windows_in(split), 0
    expected = windows.index.to_numpy()

    def checked(output: Output) -> None:
        nonlocal done
        if not np.array_equal(output.rows, expected[done : (done := done + len(output.rows))]):
            raise RuntimeError(f"The ranks' {split} windows came back out of order.")
        output.require_finite(split)
        receive(output)

    gatherer, own = Gatherer(data.ranks, checked), data.own_turns(windows, data.batch_size)
    is_shown = data.ranks.is_first and (not data.trainer or data.trainer.progress_bar_callback)
    progress = tqdm(None, split, len(own), False, disable=None if is_shown else True, unit="window")
    with evaluating(model), torch.no_grad(), progress:
        for batch in data.batches(own, model.device):
            gatherer.add(Output(batch.row, *model.outputs(batch, taps)))
            progress.update(len(batch.row))
    gatherer.finish()


def settled_weights(model: ECGModule, data: ECGDataModule) -> str:
    """A digest of the network, which every rank has from here on.

    After training, batch norm's statistics differ between the ranks. Checkpoints hold the first's.
    """
    data.fit_pipeline()
    data.ranks.share(model.backbone, buffers_only=True)
    digest = hashlib.sha256()
    for tensor in model.backbone.state_dict().values():
        digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy())
    return data.ranks.on_first(digest.hexdigest)


class Gatherer:
    """Ranks take the batches in turn, and equal batches fill their holds at the same time."""

    def __init__(self, ranks: Ranks, receive: Callable[[Output], None]) -> None:
        self._ranks, self._receive = ranks, receive
        self._held: list[Output] = []

    def add(self, output: Output) -> None:
        self._held.append(output)
        size = sum(each.nbytes for each in (output.logits, *output.features.values()))
        if len(self._held) >= _HELD_BATCHES or len(self._held) * size >= _HELD_BYTES:
            self._hand_over(finished=False)

    def finish(self) -> None:
        while not self._hand_over(finished=True):
            pass

    def _hand_over(self, finished: bool) -> bool:
        """Whether every rank has finished."""
        sizes = [len(output.rows) for output in self._held]
        held, self._held = _joined_on_host(self._held) if sizes else None, []
        parts = self._ranks.to_first((held, sizes, finished))

        def deliver() -> bool:
            of_ranks = [_batches(output, sizes) for output, sizes, _ in parts if output]
            for turn in itertools.zip_longest(*of_ranks):
                for output in filter(None, turn):
                    self._receive(output)
            return all(has_finished for *_, has_finished in parts)

        return self._ranks.on_first(deliver)


def _joined_on_host(outputs: list[Output]) -> Output:
    rows, logits, features = zip(*outputs, strict=True)
    taps = {tap: torch.cat([each[tap] for each in features]).cpu() for tap in features[0]}
    return Output(torch.cat(rows).cpu(), torch.cat(logits).cpu(), taps)


def _batches(output: Output, sizes: list[int]) -> list[Output]:
    parts = itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)]))
    return [
        Output(output.rows[at], output.logits[at], {t: v[at] for t, v in output.features.items()})
        for at in parts
    ]
