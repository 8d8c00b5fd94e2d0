"""The report's words and figures that differ between the kinds of classification."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from ecgflow.report import score_figures
from ecgflow.tasks.multiclass import MultiClass
from ecgflow.tasks.multilabel import MultiLabel


@dataclass(frozen=True, kw_only=True)
class TaskView:
    headlines: Mapping[str, str]  # Keys of metrics.json, and their names. The first three show.
    confusion: Callable[[Sequence[Any], Sequence[str], str], Figure]
    shaded_share: str
    network_head: str
    true_class: str
    calibration_note: str = ""


VIEWS = {
    MultiClass.name: TaskView(
        headlines={
            "accuracy": "accuracy",
            "balanced_accuracy": "balanced accuracy",
            "macro_f1": "macro F1",
        },
        confusion=score_figures.confusion,
        shaded_share="the row",
        network_head="softmax",
        true_class="its true class",
    ),
    MultiLabel.name: TaskView(
        headlines={
            "macro_roc_auc": "ROC area",
            "macro_f1": "macro F1",
            "accuracy": "accuracy",
            "balanced_accuracy": "balanced accuracy",
        },
        confusion=score_figures.outcomes,
        shaded_share="those with, or those without, the class",
        network_head="called softmax",
        true_class="a true class",
        calibration_note=" Each class of a window is a decision of its own.",
    ),
}
