"""The sections about training and scores."""

from functools import partial

import pandas as pd

from ecgflow.data.window_table import tally
from ecgflow.errors import EcgflowError
from ecgflow.explain.folder import file_name
from ecgflow.metrics.bootstrap import METRICS
from ecgflow.report import score_figures, wording
from ecgflow.report.blocks import Block, Gallery, Headline, Section, Table
from ecgflow.report.source import Source
from ecgflow.runs.folder import RunFolder
from ecgflow.utils.drawing import Plot
from ecgflow.utils.numbers import number, span

_NAMES = dict(zip(METRICS, ("accuracy", "balanced accuracy", "macro F1"), strict=True))
_PER_CLASS = {
    **{name: name for name in ("sensitivity", "specificity", "precision")},
    **{"f1": "F1", "mcc": "MCC", "roc_auc": "ROC area", "pr_auc": "PR area"},
}
_LISTED_SUBJECTS = 500


def headlines(source: Source) -> list[Headline]:
    scores = source.metrics["heads"][source.head]
    names = [each for each in source.view.headlines.items() if scores[each[0]] is not None]
    return [
        Headline(
            label,
            f"{scores[metric]:.1%}",
            f"95% interval {span(ends, '.0%', ' to ')}"
            if (ends := scores["intervals"][metric])
            else "one subject gives no interval",
        )
        for metric, label in names[:3]
    ]


def split_table(source: Source) -> Table:
    """For a cross-validation, of everything that was tested."""
    if source.is_crossval:  # Repeats test a window again.
        split = tally(source.by_head[source.head].drop_duplicates("window").assign(split="test"))
    else:
        split = source.tallies[0]
    split = source.task.by_class(split)
    sides = [side for side in ("train", "val", "test") if side in set(split["split"])]
    rows = []
    for name in source.classes:
        own = [split[(split["label"] == name) & (split["split"] == side)] for side in sides]
        counts = [f"{each['subject'].nunique()} ({each['windows'].sum():,})" for each in own]
        rows.append([name, *counts])
    return Table([f"{wording.people(source.metrics)} (windows)", *sides], rows)


def training(source: Source) -> Section:
    if not source.descriptions[0].backbone:
        return Section("Training", ["No network was trained: the heads work on its input."])
    if not (logs := [log for log in map(_epoch_log, source.runs) if "train_loss" in log]):
        return Section("Training", ["The trainer logged no epoch, so there are no curves."])
    validation, best = source.metrics["heads"]["softmax"].get("validation"), []
    text = "Everything below uses the weights of the last epoch."
    if validation:
        monitor = validation["monitor"]
        text = f"Everything below uses the weights of the epoch with the best {monitor}."
        for log in (log for log in logs if monitor in log):
            row = log[monitor].idxmin() if monitor.endswith("loss") else log[monitor].idxmax()
            best.append(int(log["epoch"][row]))
    each = ", with a line for each fold" * source.is_crossval
    plots = [
        Plot(
            f"training-{measure.replace('_', '-')}",
            f"{measure.replace('_', ' ').capitalize()} at each epoch{each}."
            + " A dotted line marks the chosen epoch." * bool(best),
            partial(score_figures.training_curves, logs, measure, best),
        )
        for measure in ("loss", "balanced_accuracy")
    ]
    return Section("Training", [text, Gallery(plots, source.figures)])


def _epoch_log(run: RunFolder) -> pd.DataFrame:
    """The columns that hold a value. A trainer without a logger leaves none."""
    if not (file := run.logs / "metrics.csv").is_file() or not file.stat().st_size:
        return pd.DataFrame()
    try:
        log = pd.read_csv(file, dtype=float)
        if not {"epoch", "step"} <= set(log):
            raise ValueError("it needs the columns epoch and step, separated by commas")
    except ValueError as error:
        raise EcgflowError(f"{file} is not as the run wrote it: {error}") from None
    return log.dropna(axis=1, how="all")


def heads(source: Source) -> Section:
    scored, person = source.metrics["heads"], wording.people(source.metrics)[:-1]
    rows = []
    for head, own in scored.items():
        views = {"window": own, person: own["per_subject"], "resplit": own.get("resplit")}
        for per, scores in views.items():
            if scores:
                cells = [
                    f"{scores[m]:.1%} ({span(scores['intervals'][m], '.0%', ' to ')})"
                    for m in METRICS
                ]
                rows.append([head, per, *cells, number(scores["macro_roc_auc"])])
    text = (
        f"The network's own output is {source.view.network_head}, and any other "
        "head is a classifier on its features. "
        f"A {person} is judged by the mean probabilities of their windows. Brackets hold 95% "
        f"intervals from resampling {person}s."
    )
    if any("resplit" in own for own in scored.values()):
        text += " A resplit is tested on windows that trained the network, and is no honest score."
    plot = Plot(
        "heads",
        "Each head's scores over windows, with 95% intervals.",
        partial(score_figures.scores_with_intervals, [*scored], [*scored.values()]),
    )
    blocks: list[Block] = [
        text,
        Table(["head", "per", *_NAMES.values(), "ROC area"], rows, 2),
        Gallery([plot], source.figures),
    ]
    if source.is_crossval:
        folds = [
            [run.path.name, head, *(f"{own['over_folds'][m]['values'][n]:.1%}" for m in METRICS)]
            for n, run in enumerate(source.runs)
            for head, own in scored.items()
        ]
        blocks.append(Table(["fold", "head", *_NAMES.values()], folds, 2, "Each fold"))
    return Section("Heads", blocks)


def confusions(source: Source) -> Section:
    scored = source.metrics["heads"]
    draw, shaded = source.view.confusion, source.view.shaded_share
    plots = [
        Plot(
            f"confusion-{file_name(head)}",
            f"Test windows of {head}. The shade is the share of {shaded}.",
            partial(draw, own["confusion"], source.classes, head),
        )
        for head, own in scored.items()
    ]
    rows = [
        [name, head, *(number(own["per_class"][name][key]) for key in _PER_CLASS)]
        for head, own in scored.items()
        for name in source.classes
    ]
    table = Table(["class", "head", *_PER_CLASS.values()], rows, 2, "Scores of each class")
    return Section("Confusion", [Gallery(plots, source.figures), table])


def rankings(source: Source) -> Section:
    plots = [
        Plot(
            f"{kind}-{file_name(head)}",
            f"{title} of {head}: each class against the rest, with its area.",
            partial(
                score_figures.ranking_curves, source.by_head[head], source.task, own, head, kind
            ),
        )
        for head, own in source.metrics["heads"].items()
        for kind, title in (("roc", "ROC curves"), ("pr", "Precision and recall"))
    ]
    return Section("ROC and precision-recall", [Gallery(plots, source.figures)])


def calibration(source: Source) -> Section:
    text = (
        "Decisions are grouped by their confidence. Below the diagonal, a head is surer than it "
        "should be. The error is the mean distance from the diagonal."
    )
    text += source.view.calibration_note
    draw = partial(score_figures.calibration, source.by_head, source.task)
    plot = Plot("calibration", "Calibration in ten bins. A point grows with its windows.", draw)
    return Section("Calibration", [text, Gallery([plot], source.figures)])


def subjects(source: Source) -> Section:
    decided, person = source.by_head[source.head], wording.people(source.metrics)[:-1]
    groups = decided.assign(right=decided["label"] == decided["predicted"]).groupby(
        ["subject", "label"], as_index=False
    )
    table = groups.agg(
        accuracy=("right", "mean"),
        windows=("right", "size"),
        usual=("predicted", lambda names: names.mode().iloc[0]),
    ).sort_values("accuracy", kind="stable")
    rows = [
        [row.subject, row.label, row.usual, f"{row.windows:,}", f"{row.accuracy:.0%}"]
        for row in table.head(_LISTED_SUBJECTS).itertuples()
    ]
    plot = Plot(
        "subjects",
        f"Accuracy of {source.head} for each {person}, once for each label that they have.",
        partial(score_figures.per_subject, table, source.task),
    )
    header = [person, "class", "mostly called", "windows", "correct"]
    folded = "As a table" if len(rows) == len(table) else f"The worst {len(rows)} as a table"
    return Section(
        f"Each {person}", [Gallery([plot], source.figures), Table(header, rows, 3, folded)]
    )
