"""The main scores of all tasks: their names, and how they are shown."""

from typing import NamedTuple


class Shown(NamedTuple):
    name: str
    short: str  # For a table's header.
    is_share: bool = True


SHOWN = {
    "accuracy": Shown("accuracy", "accuracy"),
    "balanced_accuracy": Shown("balanced accuracy", "balanced"),
    "macro_f1": Shown("macro F1", "macro F1"),
    "mae": Shown("mean absolute error", "MAE", False),
    "rmse": Shown("root mean squared error", "RMSE", False),
    "r2": Shown("R²", "R²", False),
    "mean_error_ms": Shown("mean error (ms)", "error (ms)", False),
    "dice": Shown("Dice", "Dice"),
}


def lower_is_better(score: str) -> bool:
    """`score` may have a prefix, such as val_."""
    return score.endswith(("loss", "mae", "rmse", "error_ms"))
