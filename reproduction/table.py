"""Rewrite the table of docs/results.md from the run folders that train.sh made.

python reproduction/table.py FOLDER [PAGE]
"""

import argparse
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parent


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
_WINDOWS = {"2.0": 99.2, "2.2": 99.9, "2.6": 99.3, "2.8": 93.5}
ROWS = [
    Row("oznet", "Network", "softmax", 96.53, "Full size."),
    Row("oznet", "SVM", "svm", 99.21, "Full size. The paper's 30:70 `resplit`.", resplit=True),
    Row("oznet-stft", "Network", "softmax", 89.45, "A shorter window; bf16."),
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
        "That model, on 1 of 2 AHA and 50 of 200 LUDB records, without mitdb beats.",
        "-aha-ludb",
    ),
    *(
        Row("vgg16-beats", f"Windows of {s} s", "softmax", published, "That model.", f"-{s}s")
        for s, published in _WINDOWS.items()
    ),
    Row("vgg16-beats-hht", "Network", "softmax", 96.70, _VGG),
    Row("cnn1d-rf", "Network", "softmax", 96.7, "51 records, not 294."),
    Row("cnn1d-rf", "Random forest", "random-forest", 98.3, "51 records, not 294."),
]


def table(folder: Path) -> str:
    header = [
        *("Config", "Score of", "Published", "Paper's protocol (test windows)"),
        *("Unseen subjects (95% interval)", "Balanced", "Subjects", "What differed"),
    ]
    lines = [header, ["---"] * len(header)]
    for row in ROWS:
        paper = _metrics(folder / "paper" / f"{row.config}{row.test}")["heads"][row.head]
        paper = paper["resplit"] if row.resplit else paper
        unseen = _metrics(run := folder / "subject" / f"{row.config}{row.test}")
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
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def _metrics(run: Path) -> dict[str, Any]:
    if not (run / "metrics.json").is_file():
        raise SystemExit(f"{run} has no metrics.json. Make it with {HERE / 'train.sh'}.")
    return json.loads((run / "metrics.json").read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("page", type=Path, nargs="?", default=HERE.parent / "docs" / "results.md")
    arguments = parser.parse_args()
    built = table(arguments.folder)
    text, found = re.subn(
        r"(?m)^\| Config \| Score of .*\n(\|.*\n)*",
        lambda _: built,
        arguments.page.read_text("utf-8"),
    )
    if found != 1:
        raise SystemExit(f"{arguments.page} must hold one table that starts with Config, Score of.")
    arguments.page.write_text(text, "utf-8")
    print(built, end="")


if __name__ == "__main__":
    main()
