"""The callback behind `model.tf32`."""

from typing import Any

import torch
from pytorch_lightning import Callback


class TF32(Callback):
    """Only within a training step. The pipeline has run by then, and scores keep float32."""

    def __init__(self) -> None:
        self._before: str | None = None

    def on_train_batch_start(self, *_: Any) -> None:
        self._before = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("high")

    def _put_back(self, *_: Any, **__: Any) -> None:
        if self._before:
            torch.set_float32_matmul_precision(self._before)
        self._before = None

    on_train_batch_end = on_exception = _put_back
