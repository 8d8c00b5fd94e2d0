"""For a segmentation: which of the time between the marks is background, and which unlabelled."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ecgflow.datasets.dataset import Stretches
from ecgflow.tasks.base import NO_CLASS

# A gap that is longer than both is taken for a part that nobody labelled.
_LONG_S, _USUAL_GAPS = 3.0, 10


def with_background(
    table: pd.DataFrame, classes: Collection[str], duration: float, longest_s: float | None
) -> Stretches:
    """The marks, and the background between them. A mark of another class is background too.

    A gap that touches a mark without a label is unlabelled, unless that mark has a length and
    leaves some of the gap free. The recording's ends are gaps only where `longest_s` is given.
    """
    known, unknown = table[table["label"].notna()], table[table["label"].isna()]
    marks = pd.concat([known, unknown]).sort_values("start", kind="stable")
    starts = np.r_[0, np.maximum.accumulate(marks["end"].to_numpy())]
    ends = np.r_[marks["start"].to_numpy(), duration]
    lengths = ends - starts
    if longest_s is None:
        inner = lengths[1:-1][lengths[1:-1] > 0]
        is_background = lengths <= max(_LONG_S, _USUAL_GAPS * np.median(inner) if len(inner) else 0)
        is_background[[0, -1]] = False
    else:
        is_background = lengths <= longest_s
    is_doubt = (marks["label"].isna() & (marks["end"] == marks["start"])).to_numpy()
    is_background &= (lengths > 0) & ~np.r_[is_doubt, False] & ~np.r_[False, is_doubt]
    gaps = zip(starts[is_background].tolist(), ends[is_background].tolist(), strict=True)
    own = known[["start", "end", "label"]].itertuples(index=False)
    labelled = [(start, end, name if name in classes else NO_CLASS) for start, end, name in own]
    return sorted([*labelled, *((start, end, NO_CLASS) for start, end in gaps)])
