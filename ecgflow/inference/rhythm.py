"""The rule that a rhythm lasts: each window's probabilities are averaged with its neighbours'."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from ecgflow.heads.head import FittedHead
from ecgflow.inference.model import StoredModel
from ecgflow.preprocessing.windows import Windows
from ecgflow.runs.folder import Description

REACH_S = 25  # To each side. An episode of 30 s, the shortest that counts in the clinic, survives.


def rhythm_outputs(
    model: StoredModel, head: FittedHead, cut: Iterable[list[Windows]]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each window's end in seconds, and its outputs. Those of days take little memory."""
    run = model.description
    ends_s, outputs = [np.empty(0)], [np.empty((0, len(run.classes)))]
    for views in cut:
        ends_s.append((views[0].starts + run.window) / views[0].fs)
        outputs.append(model.pooled_outputs(views, head))
    return np.concatenate(ends_s), _steadied(np.concatenate(outputs), run)


def _steadied(outputs: NDArray[np.float64], run: Description) -> NDArray[np.float64]:
    """`outputs` are of consecutive windows. Unreadable ones have NaN, keep it, and do not count."""
    if run.task.target_form != "class":
        return outputs
    width = 2 * int(REACH_S * run.fs / run.window) + 1
    total, count = (
        uniform_filter1d(each, width, 0, mode="constant")
        for each in (np.nan_to_num(outputs), np.isfinite(outputs).astype(float))
    )
    return np.asarray(total / np.where(np.isfinite(outputs), count, np.nan)).clip(0, 1)
