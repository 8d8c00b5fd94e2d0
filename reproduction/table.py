"""Rewrite the papers' scores and bands in docs/results.md from the run folders that papers.sh made.

python reproduction/table.py FOLDER [PAGE]
"""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from pages import Table, metrics_of, rewrite_page


class Row(NamedTuple):
    run: str  # As papers.sh names it, or a later test of that run.
    what: str
    published: float | None
    differs: str
    head: str = "softmax"
    resplit: bool = False


_SCRATCH, _STAND_IN, _SMALL = "**No ImageNet weights.**", "**Stand-in.**", "**Scaled down:**"
_FROZEN, _TUNED = "ResNet-18, frozen", "ResNet-18, fine-tuned"
_VGG = f"{_SCRATCH} {_SMALL} 48 pixels, 1,000 beats a class, 4 epochs."
_FEW_BEATS = f"{_STAND_IN} {_SMALL} 1,000 beats a class"
_BEATS, _RECORDS = "vgg16-beats.fine-tuned", "80 records, not 294, and only 5 of ST and 8 of MI."
_ONE_SPLIT = "The published figure is from one split of 32 signals."
_WINDOWS = {"2.0": 99.2, "2.2": 99.9, "2.6": 99.3, "2.8": 93.5}
ROWS = [
    Row("oznet", "Network", 96.53, "The paper names no windows, batch size or epochs."),
    Row("oznet", "SVM", 99.21, "The paper's 30:70 `resplit`.", "svm", resplit=True),
    Row("oznet.ten-folds", "Network, ten folds", 97.22, f"{_SMALL} 67 pixels, 10 epochs."),
    Row("oznet.squeezenet", "SqueezeNet", 94.67, f"{_SCRATCH} 15 epochs of Adam."),
    Row("oznet.svm", "SVM alone", 85.56, "On the images. The paper does not say on what.", "svm"),
    Row("oznet-stft", "Network", 89.45, "A shorter STFT window, and decibels."),
    Row("alexnet-svm.scratch", "AlexNet and SVM", 96.77, f"{_SCRATCH} Not frozen.", "svm"),
    Row("alexnet-svm.frozen", f"{_FROZEN}, and SVM", 96.77, _STAND_IN, "svm"),
    Row("alexnet-svm.fine-tuned", f"{_TUNED}, and SVM", 96.77, f"{_STAND_IN} 8 epochs.", "svm"),
    Row("alexnet-svm.raw", "SVM on the raw signal", 68.75, _ONE_SPLIT, "svm-raw"),
    Row(
        "alexnet-svm.raw",
        "k-NN on the raw signal",
        65.63,
        f"{_ONE_SPLIT} It names no k.",
        "knn-raw",
    ),
    Row("lstm", "Network", 90.67, "The paper gives no scaling, split or training settings."),
    Row("alexnet-pdf.scratch", "AlexNet", 98.67, f"{_SCRATCH} 15 epochs of Adam at batch 32."),
    Row("alexnet-pdf.frozen", _FROZEN, 98.67, f"{_STAND_IN} The paper fine-tunes."),
    Row("alexnet-pdf.fine-tuned", _TUNED, 98.67, f"{_STAND_IN} 5 epochs of Adam at batch 32."),
    Row("vgg16-beats.scratch", "VGG16", 99.9, _VGG),
    Row("vgg16-beats.frozen", _FROZEN, 95.1, f"{_FEW_BEATS}."),
    Row(_BEATS, _TUNED, 98.0, f"{_FEW_BEATS}, 2 epochs."),
    Row(f"{_BEATS}-aha-ludb", "The same, on AHA and LUDB", 99.91, "No mitdb beats in the test."),
    *(
        Row(f"{_BEATS}-{seconds}s", f"The same, on {seconds} s", published, _STAND_IN)
        for seconds, published in _WINDOWS.items()
    ),
    Row("vgg16-beats-hht.scratch", "VGG16", 96.7, _VGG),
    Row("vgg16-beats-hht.frozen", _FROZEN, 72.7, f"{_FEW_BEATS}."),
    Row("cnn1d-rf.xgboost", "Network", 96.7, _RECORDS),
    Row("cnn1d-rf.xgboost", "Random forest", 98.3, _RECORDS, "random-forest"),
    Row("cnn1d-rf.xgboost", "XGBoost", None, "The paper gives no score for it.", "xgboost"),
]
EXPLAINED = {f"{_BEATS}-bands": "ResNet-18", "vgg16-beats.scratch-bands": "VGG16"}
_BANDS = {"L": "5 to 15", "R": "10 to 14", "PB": "4 to 100", "V": "2 to 8", "N": "none"}


def _with_folds(count: int, metrics: dict[str, Any]) -> str:
    return f"{count:,}" + (f" in {folds} folds" if (folds := metrics.get("folds")) else "")


def table(folder: Path) -> Table:
    header = [
        *("Config", "Score of", "Published", "Paper's protocol (test windows)"),
        *("Unseen subjects (95% interval)", "Balanced", "Subjects", "What differs"),
    ]
    lines = [header]
    for row in ROWS:
        paper, unseen = (metrics_of(folder / each / row.run) for each in ("paper", "subject"))
        if unseen["shared_subjects"]:
            raise SystemExit(f"subject/{row.run} was tested on subjects that it had seen.")
        theirs, ours = paper["heads"][row.head], unseen["heads"][row.head]
        theirs = theirs["resplit"] if row.resplit else theirs
        low, high = ours["intervals"]["accuracy"]
        lines.append(
            [
                f"`{row.run.partition('.')[0]}`",
                row.what,
                f"{row.published:g}" if row.published else "none",
                f"{100 * theirs['accuracy']:.1f} ({_with_folds(theirs['count'], paper)})",
                f"**{100 * ours['accuracy']:.1f}** ({100 * low:.0f} to {100 * high:.0f})",
                f"{100 * ours['balanced_accuracy']:.1f}",
                _with_folds(unseen["counts"]["test"]["subjects"], unseen),
                row.differs,
            ]
        )
    return lines


def _band(row: pd.Series, prefix: str) -> str:
    low, high = (f"{prefix}{edge}_hz" for edge in ("low", "high"))
    if pd.isna(row[low]):
        return "none"
    edges = [f"{row[f'{edge}_from']:.1f} to {row[f'{edge}_to']:.1f}" for edge in (low, high)]
    return f"**{row[low]:.1f} to {row[high]:.1f}** ({'; '.join(edges)})"


def _explanation(folder: Path) -> pd.DataFrame:
    bands, checks = (
        pd.read_csv(folder / f"{n}.csv", index_col="class") for n in ("bands", "checks")
    )
    return bands.join(checks["completeness_error"])


def bands(folder: Path) -> Table:
    header = ["Class", "Published", "Network", "At the QRS", "Whole window", "Subjects"]
    lines = [[*header, "Completeness error"]]
    found = {name: _explanation(folder / "paper" / run) for run, name in EXPLAINED.items()}
    for label, published in _BANDS.items():
        for network, rows in found.items():
            row = rows.loc[label]
            counts = f"{row['subjects']:.0f}", f"{row['completeness_error']:.0%}"
            lines.append([label, published, network, _band(row, "qrs_"), _band(row, ""), *counts])
    return lines


if __name__ == "__main__":
    rewrite_page(__doc__, lambda folder: [table(folder), bands(folder)])
