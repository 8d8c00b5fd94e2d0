"""The sections about the scores of a segmentation."""

from functools import partial

import pandas as pd

from ecgflow.report import event_figures, score_tables, wording
from ecgflow.report.blocks import Block, Gallery, Section, Table
from ecgflow.report.event_figures import Examples
from ecgflow.report.score_sections import each_fold
from ecgflow.report.source import Source, worst_errors
from ecgflow.report.window_sections import NEEDS_DATA
from ecgflow.tasks.base import NO_CLASS
from ecgflow.utils.drawing import Plot

_LISTED_SUBJECTS = 500
_USUAL_EXAMPLES = 2


def sections(source: Source) -> list[Section]:
    header, *rows = score_tables.event_rows(source.metrics)
    table, tolerance = source.by_head[source.head], source.metrics["task_options"]["tolerance_s"]
    has_length = (table["true_end_s"] > table["true_start_s"]).any()
    plots = [
        Plot(
            f"timing-{end}",
            f"How late the {end} of each found event is. The outer bars hold all beyond them.",
            partial(event_figures.timing_errors, table, source.classes, end, tolerance),
        )
        for end in ("start", "end")[: 1 + has_length]
    ]
    blocks: list[Block] = [
        " ".join(score_tables.event_notes(source.metrics)),
        Table(header, rows),
        Gallery(plots, source.figures),
        *each_fold(source),
        _subjects(table, wording.people(source.metrics)[:-1]),
    ]
    return [Section("Events", blocks), _examples(source, table)]


def _subjects(table: pd.DataFrame, person: str) -> Table:
    is_true, is_found = table["label"] != NO_CLASS, table["predicted"] != NO_CLASS
    kinds = {"true": is_true, "missed": is_true & ~is_found, "false": is_found & ~is_true}
    counts = pd.DataFrame(kinds).groupby(table["subject"].to_numpy()).sum()
    order = (counts["missed"] + counts["false"]).sort_values(ascending=False, kind="stable")
    worst = counts.loc[order.index[:_LISTED_SUBJECTS]]
    rows = [[name, *(f"{n:,}" for n in own)] for name, *own in worst.itertuples()]
    return Table([person, *kinds], rows, 1, f"Each {person}, with the most errors first")


def _examples(source: Source, table: pd.DataFrame) -> Section:
    title, runs = "Truth and prediction", [run for run in source.runs if run.examples.is_file()]
    if not runs:
        return Section(title, [f"The run does not keep its example windows. {NEEDS_DATA}"])
    worst, wrong = worst_errors(table, source.head, source.task), {}
    usual: list[Plot] = []
    for run in runs:
        kept = Examples.load(run.examples)
        own = table[table["fold"] == run.path.name] if source.is_crossval else table
        signals = own["window"].str.rpartition(":")[0]
        for row, window in enumerate(kept.window):
            near = own[signals == window.rpartition(":")[0]]
            draw = partial(event_figures.truth_above_prediction, kept, row, near, source.classes)
            if window in set(worst["window"]):
                wrong[window] = draw
            elif len(usual) < _USUAL_EXAMPLES:
                usual.append(Plot(f"example-{len(usual) + 1}", "A window at random.", draw, True))
    plots = [
        Plot(f"error-{number}", f"{each.severity} missed or false.", wrong[each.window], True)
        for number, each in enumerate(worst.itertuples(), 1)
        if each.window in wrong
    ]
    text = (
        "First come windows at random, and then those with the most errors. Hatched time is "
        "unlabelled, and what was found there is neither scored nor drawn."
    )
    return Section(title, [text, Gallery([*usual, *plots], source.figures)])
