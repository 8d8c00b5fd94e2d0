"""Rewrite the papers' table in docs/results.md from the run folders that train.sh made.

python reproduction/table.py FOLDER [PAGE]
"""

from pathlib import Path
from typing import NamedTuple

from pages import Table, metrics_of, rewrite_page


class Row(NamedTuple):
    config: str
    what: str
    head: str
    published: float
    differed: str
    test: str = ""  # The ending of the folder that holds a later test of the run.
    resplit: bool = False


_SCRATCH = "**No ImageNet weights.**"
_VGG = f"{_SCRATCH} **Scaled down:** 64 pixels, 1,000 beats a class, 6 epochs, bf16."
_SAME = "The same model."
_WINDOWS = {"2.0": 99.2, "2.2": 99.9, "2.6": 99.3, "2.8": 93.5}
ROWS = [
    Row("oznet", "Network", "softmax", 96.53, "Full size."),
    Row("oznet", "SVM", "svm", 99.21, "Full size. The paper's 30:70 `resplit`.", resplit=True),
    Row("oznet-stft", "Network", "softmax", 89.45, "A shorter STFT window; bf16."),
    Row("alexnet-svm", "SVM", "svm", 96.77, f"{_SCRATCH} Trained from scratch, not frozen; bf16."),
    Row("alexnet-svm", "SVM on the raw signal", "svm-raw", 68.75, "Full size."),
    Row("alexnet-svm", "k-NN on the raw signal", "knn-raw", 65.63, "Full size."),
    Row("lstm", "Network", "softmax", 90.67, "Full size. One decision for each signal."),
    Row(
        "alexnet-pdf",
        "Network",
        "softmax",
        98.67,
        f"{_SCRATCH} **Scaled down:** 15 epochs of Adam at batch 32, bf16.",
    ),
    Row("vgg16-beats", "Network", "softmax", 99.90, _VGG),
    Row(
        "vgg16-beats",
        "AHA and LUDB",
        "softmax",
        99.91,
        "The same model, on 1 of 2 AHA and 50 of 200 LUDB records, without mitdb beats.",
        "-aha-ludb",
    ),
    *(
        Row("vgg16-beats", f"Windows of {s} s", "softmax", published, _SAME, f"-{s}s")
        for s, published in _WINDOWS.items()
    ),
    Row("vgg16-beats-hht", "Network", "softmax", 96.70, _VGG),
    Row("cnn1d-rf", "Network", "softmax", 96.7, "51 records, not 294."),
    Row("cnn1d-rf", "Random forest", "random-forest", 98.3, "51 records, not 294."),
]


def table(folder: Path) -> Table:
    header = [
        *("Config", "Score of", "Published", "Paper's protocol (test windows)"),
        *("Unseen subjects (95% interval)", "Balanced", "Subjects", "Size and changes"),
    ]
    lines = [header]
    for row in ROWS:
        paper = metrics_of(folder / "paper" / f"{row.config}{row.test}")["heads"][row.head]
        paper = paper["resplit"] if row.resplit else paper
        unseen = metrics_of(run := folder / "subject" / f"{row.config}{row.test}")
        if unseen["shared_subjects"]:
            raise SystemExit(f"{run} was tested on subjects that it had seen.")
        scores = unseen["heads"][row.head]
        low, high = scores["intervals"]["accuracy"]
        lines.append(
            [
                *(f"`{row.config}`", row.what, f"{row.published:g}"),
                f"{100 * paper['accuracy']:.1f} ({paper['count']:,})",
                f"**{100 * scores['accuracy']:.1f}** ({100 * low:.0f} to {100 * high:.0f})",
                f"{100 * scores['balanced_accuracy']:.1f}",
                *(str(unseen["counts"]["test"]["subjects"]), row.differed),
            ]
        )
    return lines


if __name__ == "__main__":
    rewrite_page(__doc__, lambda folder: [table(folder)])
