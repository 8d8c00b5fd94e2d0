"""How many training windows a head can take, and drawing fewer."""

import numpy as np
from numpy.typing import NDArray

from ecgflow import registry
from ecgflow.errors import EcgflowError, warn

_MOST_BYTES = 1 << 30
_MANY_WINDOWS = 200_000
_FEWEST_OF_A_CLASS = 5  # What Platt scaling needs.


def streams(name: str) -> bool:
    return getattr(registry.find("head", name), "_streams", False)


def check_size(label: str, name: str, windows: int, width: int) -> None:
    """For a head without `max_windows`."""
    if streams(name):
        return
    most, why = getattr(registry.find("head", name), "_most_windows", (windows, ""))
    size = 4 * windows * width
    held = f"it would hold their {size / 2**20:,.0f} MiB of features in memory, several times over"
    if (fitting := _MOST_BYTES // (4 * width)) < most:
        most, why = fitting, held
    ways = (
        "Use the head sgd, which streams every window from disk: --heads '[sgd]'. Or fit on a "
        f"sample: --heads.{label}.max_windows {min(most, _MANY_WINDOWS)}."
    )
    if windows > most:
        raise EcgflowError(
            f"The head {label!r} does not scale to {windows:,} training windows: {why}. {ways} "
            "A larger number there is obeyed too."
        )
    if windows > _MANY_WINDOWS:
        warn(f"The head {label!r} has {windows:,} training windows, and {held}. {ways}")


def sample(targets: NDArray[np.int64], size: int, evenly: bool, seed: int) -> NDArray[np.int64]:
    """Positions drawn at random from each class: as evenly as they allow, or in their shares."""
    counts = np.bincount(targets)
    if size < (fewest := _FEWEST_OF_A_CLASS * len(counts)):
        raise EcgflowError(f"max_windows must be {fewest} or more for these classes, not {size}.")
    taken = np.zeros_like(counts) if evenly else np.minimum(counts, _FEWEST_OF_A_CLASS)
    wishes = np.ones_like(counts) if evenly else counts
    order = np.argsort(counts, kind="stable")
    for turn, number in enumerate(order):  # What a rare class cannot use is left for the others.
        share = max(0, size - taken.sum()) * wishes[number] // wishes[order[turn:]].sum()
        taken[number] = min(counts[number], taken[number] + share)
    rng = np.random.default_rng(seed)
    drawn = (rng.permutation(np.flatnonzero(targets == n))[:most] for n, most in enumerate(taken))
    return np.sort(np.concatenate(list(drawn)))
