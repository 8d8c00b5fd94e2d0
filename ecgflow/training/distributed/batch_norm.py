"""Pooling batch norm's statistics over the ranks, without changing what a layer computes."""

import sys

from pytorch_lightning.plugins import LayerSync, TorchSyncBatchNorm
from pytorch_lightning.strategies import Strategy
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm


class SyncBatchNorm(LayerSync):
    """Lightning's own drops the activation that timm's norm layers hold, there and back."""

    def apply(self, model: nn.Module) -> nn.Module:
        layers = model.named_modules(remove_duplicate=False)
        self._originals = {name: each for name, each in layers if isinstance(each, _BatchNorm)}
        if "timm" not in sys.modules:
            return nn.SyncBatchNorm.convert_sync_batchnorm(model)
        from timm.layers.norm_act import convert_sync_batchnorm

        return convert_sync_batchnorm(model)

    def revert(self, model: nn.Module) -> nn.Module:
        for name, original in self._originals.items():
            synced = model.get_submodule(name)
            original.training = synced.training
            for key, buffer in synced.named_buffers(recurse=False):
                setattr(original, key, buffer)
            model.set_submodule(name, original)
        return model


def keep_activations(strategy: Strategy) -> None:
    """Where `sync_batchnorm` has asked for Lightning's converter."""
    if type(getattr(strategy, "_layer_sync", None)) is TorchSyncBatchNorm:
        vars(strategy)["_layer_sync"] = SyncBatchNorm()
