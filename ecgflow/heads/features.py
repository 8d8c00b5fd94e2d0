"""Feature files: `window` ids, `target` as in a batch, and `tap_<name>` for each tap."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgflow.files import atomic


class Features(NamedTuple):
    windows: NDArray[np.str_]
    targets: NDArray[np.int64]
    values: NDArray[np.float32]


def save_features(
    path: Path,
    windows: Iterable[str],
    targets: NDArray[np.int64],
    taps: Mapping[str, NDArray[np.float32]],
) -> None:
    arrays: dict[str, Any] = {f"tap_{tap}": values for tap, values in taps.items()}
    with atomic(path) as scratch:
        np.savez(scratch, window=np.array(list(windows)), target=targets, **arrays)


def stored_taps(path: Path) -> set[str]:
    if not path.is_file():
        return set()
    with np.load(path) as file:
        return {key.removeprefix("tap_") for key in file if key.startswith("tap_")}


def load_features(paths: Iterable[Path], tap: str) -> Features:
    parts = []
    for path in paths:
        with np.load(path) as file:
            parts.append((file["window"], file["target"], file[f"tap_{tap}"]))
    return Features(*(np.concatenate(column) for column in zip(*parts, strict=True)))
