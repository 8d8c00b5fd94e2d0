"""What every page has: the headlines, the split, and the section about training."""

from functools import partial

import pandas as pd

from ecgflow.data.window_table import tally
from ecgflow.errors import EcgflowError
from ecgflow.metrics.names import SHOWN, lower_is_better
from ecgflow.report import score_figures, wording
from ecgflow.report.blocks import Gallery, Headline, Section, Table
from ecgflow.report.score_tables import interval_text, score_text
from ecgflow.report.source import Source
from ecgflow.report.task_views import VIEWS
from ecgflow.runs.folder import RunFolder
from ecgflow.utils.drawing import Plot


def headlines(source: Source) -> list[Headline]:
    scores, found = source.metrics["heads"][source.head], []
    usual = {metric: SHOWN[metric].name for metric in source.task.metrics}
    for metric, label in (
        view.headlines if (view := VIEWS.get(source.task.name)) else usual
    ).items():
        if scores[metric] is not None:
            ends = interval_text(metric, scores["intervals"][metric], ".0%")
            interval = "one subject gives no interval" if ends == "-" else f"95% interval {ends}"
            found.append(Headline(label, score_text(metric, scores[metric], ".1%"), interval))
    return found[:3]


def each_fold(source: Source) -> list[Table]:
    if not source.is_crossval:
        return []
    names = source.task.metrics
    rows = [
        [run.path.name, head]
        + [score_text(name, own["over_folds"][name]["values"][n], ".1%") for name in names]
        for n, run in enumerate(source.runs)
        for head, own in source.metrics["heads"].items()
    ]
    return [Table(["fold", "head", *(SHOWN[name].name for name in names)], rows, 2, "Each fold")]


def split_table(source: Source) -> Table:
    """For a cross-validation, of everything that was tested."""
    if source.is_crossval:  # Repeats test a window again.
        tested = source.task.by_class(source.by_head[source.head].assign(split="test"))
        split = tally(tested.drop_duplicates(["window", "label"]))
    else:
        split = source.task.by_class(source.tallies[0])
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
    if not (logs := [log for log in map(epoch_log, source.runs) if "train_loss" in log]):
        return Section("Training", ["The trainer logged no epoch, so there are no curves."])
    validation, best = source.metrics["heads"][source.network].get("validation"), []
    text = "Everything below uses the weights of the last epoch."
    if validation:
        monitor = validation["monitor"]
        text = f"Everything below uses the weights of the epoch with the best {monitor}."
        for log in (log for log in logs if monitor in log):
            row = log[monitor].idxmin() if lower_is_better(monitor) else log[monitor].idxmax()
            best.append(int(log["epoch"][row]))
    each = ", with a line for each fold" * source.is_crossval
    plots = [
        Plot(
            f"training-{measure.replace('_', '-')}",
            f"{score_figures.measure_name(measure)} at each epoch{each}."
            + " A dotted line marks the chosen epoch." * bool(best),
            partial(score_figures.training_curves, logs, measure, best),
        )
        for measure in ("loss", source.task.monitor.removeprefix("val_"))
    ]
    return Section("Training", [text, Gallery(plots, source.figures)])


def epoch_log(run: RunFolder) -> pd.DataFrame:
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
