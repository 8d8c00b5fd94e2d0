"""The Wilcoxon signed-rank test on paired scores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

# Up to here, all assignments of signs can be tried.
_MOST_EXACT_PAIRS = 16


def wilcoxon(a: Sequence[float], b: Sequence[float]) -> dict[str, Any]:
    """Two-sided, with zeros dropped and ties corrected, as in Ozaltin and Yeniay (2023).

    `z` and `p` are from the normal approximation, which overstates the evidence of few pairs.
    `exact_p` does not.
    """
    # Rounded, or equal differences such as 0.94 - 0.92 and 0.95 - 0.93 would not tie.
    differences = np.round(np.subtract(a, b), 10)
    unequal = differences[differences != 0]
    result: dict[str, Any] = {
        "pairs": len(differences),
        "a": float(np.mean(a)),
        "b": float(np.mean(b)),
        "a_ahead": int((unequal > 0).sum()),
        "b_ahead": int((unequal < 0).sum()),
        **{"z": 0.0, "p": 1.0, "exact_p": 1.0},
    }
    if len(unequal):
        normal = stats.wilcoxon(unequal, method="approx", correction=False)
        result |= {"z": float(normal.zstatistic), "p": float(normal.pvalue), "exact_p": None}
        if len(unequal) <= _MOST_EXACT_PAIRS:
            result["exact_p"] = _exact_p(stats.rankdata(np.abs(unequal)), normal.statistic)
    return result


def _exact_p(ranks: Any, smaller_sum: float) -> float:
    """SciPy's exact distribution assumes no ties."""
    sums = np.zeros(1)
    for rank in ranks:
        sums = np.concatenate([sums, sums + rank])
    return min(1.0, 2 * float((sums <= smaller_sum).mean()))
