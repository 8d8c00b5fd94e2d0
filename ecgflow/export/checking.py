"""The windows that an export is tried on, and how its answers are compared."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ecgflow.backbones.fusion import ContextNetwork
from ecgflow.datasets.simulated import SimulatedCohort, simulate
from ecgflow.errors import EcgflowError
from ecgflow.explain.examples import Windows
from ecgflow.runs.folder import Description, RunFolder

BATCH_SIZES = (1, 2, 5, 8)
WINDOWS = sum(BATCH_SIZES)
# For a probability, and for a part's output as a share of its largest value.
TOLERANCE = 1e-3


def trial_windows(folder: RunFolder, run: Description) -> Tensor:
    """Up to half are the run's own. The rest are simulated, and unlike each other."""
    shape, rng = run.window_settings.shape, np.random.default_rng(0)
    windows: list[NDArray[np.floating]] = []
    if folder.background.is_file():
        kept = Windows.load(folder.background).signal[: WINDOWS // 2]
        if kept.shape[1:] != shape:
            raise EcgflowError(f"{folder.background} holds another run's windows. Remove it.")
        windows.extend(kept)
    times, duration_s = np.arange(run.window) / run.fs, run.window / run.fs + 1
    while len(windows) < WINDOWS:
        label = SimulatedCohort.classes[len(windows) % len(SimulatedCohort.classes)]
        pair = simulate(label, duration_s, rng).T
        known = np.linspace(0, duration_s, pair.shape[1])
        at_rate = np.stack([np.interp(times, known, lead) for lead in pair])
        # Any number of leads, each its own view of the heart, with its own gain and offset.
        views = rng.normal(size=(shape[0], 2)) @ at_rate
        windows.append(views + rng.normal(0, 0.3, (shape[0], 1)) + rng.normal(0, 0.01, shape))
    return torch.from_numpy(np.stack(windows)).float()


def trial_context(backbone: nn.Module, width: int) -> Tensor:
    """Around the values that the network was trained on."""
    context = torch.randn(WINDOWS, width, generator=torch.Generator().manual_seed(0))
    if not isinstance(backbone, ContextNetwork):
        return context
    mean, deviation = backbone.usual_context()
    return mean + deviation * context


def in_batches(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    batches = zip(*(each.split(list(BATCH_SIZES)) for each in inputs), strict=True)
    # Copies, because a plug-in may work in place.
    return torch.cat([function(*map(torch.clone, batch)) for batch in batches])


def differences(found: Tensor, expected: Tensor) -> Tensor:
    """The largest in each window, and infinity for one that holds NaN."""
    if found.shape != expected.shape:
        raise EcgflowError(
            f"onnxruntime gives the shape {tuple(found.shape)}, not {tuple(expected.shape)}"
        )
    return (found - expected).abs().flatten(1).nan_to_num(math.inf, math.inf).amax(1)


def require_close(difference: float) -> float:
    if not difference <= TOLERANCE:
        raise EcgflowError(
            f"onnxruntime's result differs from the run's by {difference:.2g}, and the tolerance "
            f"is {TOLERANCE:g}"
        )
    return difference
