"""A trained network's passes over its windows: for the heads' features, and for the score."""

import logging
from pathlib import Path

import numpy as np

from ecgflow.data.splits import SPLITS
from ecgflow.data.window_table import in_parts_with_ids, with_ids
from ecgflow.heads.features import FeatureWriter
from ecgflow.heads.head import SOFTMAX, FittedHead, taps_of
from ecgflow.runs.folder import RunFolder
from ecgflow.runs.results import Results
from ecgflow.training.evaluation import Evaluator, Output

_log = logging.getLogger(__name__)


def export_features(evaluator: Evaluator, folder: Path) -> None:
    """Of each split that has no file yet."""
    for split in SPLITS:
        _export(evaluator, split, folder / f"{split}.npz")


def _export(evaluator: Evaluator, split: str, path: Path) -> None:
    data = evaluator.data
    if (windows := data.windows_in(split)).empty or data.ranks.on_first(path.is_file):
        return
    _log.info("Exporting the features of %d %s windows", len(windows), split)
    writer = FeatureWriter(path)
    evaluator.run(split, lambda out: writer.add({t: v.numpy() for t, v in out.features.items()}))
    data.ranks.on_first(
        lambda: writer.finish(
            lambda: (part["window"].tolist() for part in in_parts_with_ids(windows)),
            data.targets_of(windows),
        )
    )


def score_test_split(
    evaluator: Evaluator, run: RunFolder, results: Results
) -> dict[str, FittedHead]:
    """The first rank gets the scores and the heads.

    Those are read from the folder, so that the score is that of the heads which the user gets.
    """
    description, ranks = results.description, evaluator.data.ranks
    fitted: dict[str, FittedHead] = {}
    ranks.on_first(lambda: fitted.update(run.load_heads(description)))
    heads = dict(sorted(fitted.items(), key=lambda item: item[0] != SOFTMAX))
    windows, done = evaluator.data.windows_in("test"), 0
    chances = {label: np.empty((len(windows), len(description.classes))) for label in heads}

    def receive(output: Output) -> None:
        nonlocal done
        rows = slice(done, done := done + len(output.rows))
        for label, head in heads.items():
            chances[label][rows] = head.probabilities(output.logits, output.features)

    def score() -> None:
        known = with_ids(windows)
        for label in heads:
            results.add(label, known, chances.pop(label))

    evaluator.model.taps = taps_of(description.resolved_heads())
    evaluator.run("test", receive)
    ranks.on_first(score)
    return fitted
