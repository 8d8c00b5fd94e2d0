"""Fitting heads on a run's exported training features."""

import json
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.heads.features import open_features
from ecgflow.heads.head import Head
from ecgflow.heads.search import search
from ecgflow.utils.files import write_json

_log = logging.getLogger(__name__)


def fit_heads(
    heads: Sequence[Head],
    features: Path,
    subjects_of: Callable[[NDArray[np.str_]], NDArray[Any]],
    folder: Path,
    seed: int,
) -> None:
    """Those that `folder` does not hold yet. `subjects_of` takes the training windows' ids."""
    for head in (each for each in heads if not each.file_in(folder).is_file()):
        train = open_features(features / "train.npz", head.tap)
        count = len(train.targets)
        _log.info(
            "Fitting the head %s on %s, with %d of %d windows",
            *(head.label, head.tap, min(head.max_windows or count, count), count),
        )
        try:
            if head.search:
                found = search(head, train.values, train.targets, subjects_of(train.windows), seed)
                write_json(_search_file(head, folder), found)
                head = head.with_options(found["best"])
            estimator = head.fit(train.values, train.targets, seed)
            estimator.predict_proba(train.values[[0]])  # k-NN checks its options only now.
        except ValueError as error:
            raise EcgflowError(f"Cannot fit the head {head.label!r}: {error}") from error
        head.save(estimator, folder)


def read_search(head: Head, folder: Path) -> dict[str, Any]:
    return json.loads(_search_file(head, folder).read_bytes())


def _search_file(head: Head, folder: Path) -> Path:
    return folder / f"{head.label}.search.json"
