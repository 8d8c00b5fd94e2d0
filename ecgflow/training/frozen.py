"""Running the frozen part of a network once, and training the rest on what it gave."""

import logging
import math
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import Trainer
from torch import Tensor, nn
from torch.nn.modules.dropout import _DropoutNd
from tqdm import tqdm

from ecgflow.backbones.fusion import logits_of
from ecgflow.data.batches import Batch
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.transforms.augmentation import Augmentation
from ecgflow.utils.files import cache_root, naming_a_full_disk
from ecgflow.utils.modes import evaluating

_log = logging.getLogger(__name__)


class FrozenFeatures:
    """What enters the `tail`, the layers that train or drop values, for each window."""

    def __init__(
        self, backbone: nn.Module, tail: Sequence[nn.Module], rows: pd.Index, values: np.ndarray
    ) -> None:
        self._tail, self._rows, self._values = nn.Sequential(*tail), rows, values
        self._frozen = [each for each in backbone.parameters() if not each.requires_grad]

    @classmethod
    def of(
        cls, backbone: nn.Module, data: ECGDataModule, precision: AbstractContextManager[None]
    ) -> "FrozenFeatures | None":
        """None where a window's features would differ between epochs, or take too much room.

        They are made in one fixed order, so that a resumed training gets the very same values.
        """
        windows = pd.concat([data.windows_in("train"), data.windows_in("val")])
        if data.varied_stores or not all(map(_is_fixed, data.pipeline.steps)):
            return None
        device = next(backbone.parameters()).device
        devices = [] if device.type == "cpu" else [device]
        with torch.random.fork_rng(devices, device_type=device.type), torch.no_grad():
            example = next(data.batches(windows.iloc[:4], device))
            if not (tail := _tail_of(backbone, example)):
                return None
            shape = (len(windows), *_input_of(tail[0], backbone, example).shape[1:])
            (folder := cache_root()).mkdir(parents=True, exist_ok=True)
            if 4 * np.prod(shape) * data.ranks.count > shutil.disk_usage(folder).free / 2:
                _log.info("The frozen layers run in each epoch: their features overfill %s", folder)
                return None
            _log.info("Running the frozen layers once, on %d windows", len(windows))
            hidden = None if data.ranks.is_first else True
            batches = tqdm(data.batches(windows, device), leave=False, disable=hidden, unit="batch")
            with precision, evaluating(backbone):
                values = _on_disk((_input_of(tail[0], backbone, each) for each in batches), shape)
        return cls(backbone, tail, windows.index, values)

    @property
    def still_hold(self) -> bool:
        """A callback may unfreeze layers."""
        return not any(each.requires_grad for each in self._frozen)

    def logits(self, batch: Batch) -> Tensor:
        values = self._values[self._rows.get_indexer(batch.row.cpu().numpy())]
        return self._tail(torch.from_numpy(values).to(batch.inputs.device))


def repeats_windows(trainer: Trainer) -> bool:
    """Whether each rank sees more training windows in all than there are."""
    epochs = trainer.max_epochs if trainer.max_epochs not in (None, -1) else math.inf
    steps = (
        trainer.max_steps * trainer.accumulate_grad_batches if trainer.max_steps > 0 else math.inf
    )
    batches = min((epochs or 0) * trainer.num_training_batches, steps)
    return batches > len(trainer.train_dataloader or ()) * trainer.world_size


def _is_fixed(step: nn.Module) -> bool:
    """A plug-in's step may be random in a way that a trial would miss."""
    return type(step).__module__.startswith("ecgflow.") and not isinstance(step, Augmentation)


def _tail_of(backbone: nn.Module, batch: Batch) -> list[nn.Module]:
    """Found by a trial, so that it works for any backbone. Empty if it has no such split."""
    chain, logits = _last_chain(backbone, batch)
    varies = [isinstance(layer, _DropoutNd) or bool(_trained(layer)) for layer in chain]
    tail = chain[varies.index(True) :] if any(varies) else []
    if not tail or _trained(nn.Sequential(*tail)) != _trained(backbone):
        return []
    with evaluating(backbone):
        features = _input_of(tail[0], backbone, batch)
        is_whole = torch.equal(nn.Sequential(*tail)(features.clone()), logits)
    # In training's own mode and with other company, the frozen part must give the same.
    before, fewer = _generator_state(logits.device), max(1, len(features) - 1)
    again = _input_of(tail[0], backbone, Batch(*(part[:fewer] for part in batch)))
    is_random = not torch.equal(before, _generator_state(logits.device))
    tolerance = 1e-3 * float(features.abs().max())
    is_same = again.shape == features[:fewer].shape and again.allclose(
        features[:fewer], atol=tolerance
    )
    return tail if is_whole and is_same and not is_random else []


def _last_chain(backbone: nn.Module, batch: Batch) -> tuple[list[nn.Module], Tensor]:
    """The last layers, as far back as each takes just what the one before it gave."""
    calls: list[tuple[nn.Module, tuple[object, ...], object]] = []
    with ExitStack() as hooks, evaluating(backbone):
        for layer in backbone.modules():
            if not any(True for _ in layer.children()):
                hooks.enter_context(layer.register_forward_hook(lambda *call: calls.append(call)))
        logits = logits_of(backbone, batch.inputs, batch.context)
    chain: list[nn.Module] = []
    wanted: object = logits
    for layer, given, output in reversed(calls):
        runs_once = sum(call[0] is layer for call in calls) == 1
        if not (output is wanted and runs_once and len(given) == 1 and torch.is_tensor(given[0])):
            break
        chain.insert(0, layer)
        wanted = given[0]
    return chain, logits


class _ReachedError(Exception):
    """Ends a forward pass at a layer, and carries that layer's input."""


def _input_of(layer: nn.Module, backbone: nn.Module, batch: Batch) -> Tensor:
    def stop(_: nn.Module, given: tuple[Tensor, ...]) -> None:
        raise _ReachedError(given[0])

    try:
        with layer.register_forward_pre_hook(stop):
            logits_of(backbone, batch.inputs, batch.context)
    except _ReachedError as reached:
        return reached.args[0]
    raise RuntimeError(f"The backbone did not run {layer} for every batch.")


def _trained(module: nn.Module) -> set[int]:
    return {id(each) for each in module.parameters() if each.requires_grad}


def _generator_state(device: torch.device) -> Tensor:
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)


def _on_disk(parts: Iterable[Tensor], shape: tuple[int, ...]) -> np.ndarray:
    """In a file without a name, which goes when the array does."""
    with naming_a_full_disk(cache_root()), tempfile.TemporaryFile(dir=cache_root()) as file:
        for part in parts:
            file.write(part.float().cpu().numpy().tobytes())
        file.flush()
        return np.memmap(file, np.float32, "r", shape=shape)
