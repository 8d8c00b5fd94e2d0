"""Which of the labels in a user's own files are classes."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence

from ecgflow.datasets.custom.entries import Entry
from ecgflow.errors import abridged, warn

_log = logging.getLogger(__name__)


def common_classes(
    entries: Sequence[Entry], classes: Sequence[str], fewest: int, shortest_s: float
) -> list[str]:
    """Those of which `fewest` subjects have a point, or a stretch of `shortest_s`."""
    subjects = defaultdict(set)
    for entry in entries:
        if (marks := entry.marks) is not None:
            lengths = marks["end"] - marks["start"]
            for label in set(marks.loc[(lengths == 0) | (lengths >= shortest_s), "label"]):
                subjects[label].add(entry.subject or entry.path)
    return [name for name in classes if len(subjects[name]) >= fewest]


def report_left_out(entries: Sequence[Entry], classes: Sequence[str], why: str = "") -> None:
    """How many marks are no examples. With `why`, nobody has asked for that."""
    counts: Counter[str] = Counter()
    for entry in entries:
        if entry.marks is not None:
            counts.update(entry.marks["label"].fillna("without a label").value_counts().to_dict())
    left = [f"{name} ({n:,})" for name, n in counts.most_common() if name not in classes]
    if left:
        message = f"These annotations are not used as classes: {abridged(left, 20)}.{why}"
        warn(message) if why else _log.info("%s", message)
