"""Fitting heads on a run's exported training features."""

import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ecgflow.errors import EcgflowError
from ecgflow.files import write_json
from ecgflow.heads.features import load_features
from ecgflow.heads.head import Head
from ecgflow.heads.search import search

_log = logging.getLogger(__name__)


def fit_heads(
    heads: Sequence[Head], features: Path, subject_of: Mapping[str, str], folder: Path, seed: int
) -> None:
    for head in heads:
        _log.info("Fitting the head %s on %s", head.label, head.tap)
        train = load_features([features / "train.npz"], head.tap)
        try:
            if head.search:
                subjects = np.array([subject_of[window] for window in train.windows])
                found = search(head, train.values, train.targets, subjects, seed)
                write_json(_search_file(head, folder), found)
                head = head.with_options(found["best"])
            estimator = head.fit(train.values, train.targets, seed)
            estimator.predict_proba(train.values[:1])  # k-NN checks its options only now.
        except ValueError as error:
            raise EcgflowError(f"Cannot fit the head {head.label!r}: {error}") from error
        head.save(estimator, folder)


def read_search(head: Head, folder: Path) -> dict[str, Any]:
    return json.loads(_search_file(head, folder).read_bytes())


def _search_file(head: Head, folder: Path) -> Path:
    return folder / f"{head.label}.search.json"
