"""The chain of transforms from raw windows to a backbone's input."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ecgflow.utils.components import Component


class Pipeline(nn.Module):
    """Built from a description, so that training and prediction cannot drift apart."""

    def __init__(
        self, entries: Sequence[str | Mapping[str, Any]], fs: float, leads: int, samples: int
    ) -> None:
        super().__init__()
        components = [Component.from_entry("transform", entry) for entry in entries]
        self.description = [component.to_entry() for component in components]
        self.steps = nn.Sequential()
        example = torch.linspace(-1, 1, leads * samples).view(1, leads, samples)
        for component in components:
            step = component.create(fs=fs, input_shape=tuple(example.shape[1:])).eval()
            self.steps.append(step)
            with torch.no_grad():
                example = step(example)
        self.output_shape = tuple(example.shape[1:])
        self.is_fitted = False
        self.eval()

    @torch.no_grad()
    def fit(self, training_windows: Callable[[], Iterable[Tensor]]) -> None:
        """Give each step that has a `fit` method its inputs, in one pass over the windows."""
        self.eval()
        for position, step in enumerate(self.steps):
            if callable(fit := getattr(step, "fit", None)):
                fit(map(self.steps[:position], training_windows()))
        self.is_fitted = True

    def load_state_dict(self, *arguments: Any, **options: Any) -> Any:
        loaded = super().load_state_dict(*arguments, **options)
        self.is_fitted = True
        return loaded

    @property
    def learns(self) -> bool:
        return any(callable(getattr(step, "fit", None)) for step in self.steps)

    @torch.no_grad()
    def takes(self, shape: tuple[int, int]) -> bool:
        """Whether windows of another shape come out as those that it was built for."""
        example = torch.linspace(-1, 1, shape[0] * shape[1]).view(1, *shape)
        try:
            return self.cpu().eval()(example).shape[1:] == self.output_shape
        except RuntimeError:
            return False

    def forward(self, windows: Tensor) -> Tensor:
        return self.steps(windows)

    def with_targets(self, windows: Tensor, targets: Tensor, unknown: int) -> tuple[Tensor, Tensor]:
        """In training, a step that moves samples moves their targets too."""
        for step in self.steps:
            if self.training and callable(move := getattr(step, "with_targets", None)):
                windows, targets = move(windows, targets, unknown)
            else:
                windows = step(windows)
        return windows, targets
