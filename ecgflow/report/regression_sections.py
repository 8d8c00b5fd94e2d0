"""The sections about the scores of a regression."""

from functools import partial
from typing import Any

from ecgflow.explain.folder import file_name
from ecgflow.report import regression_figures, score_tables, window_sections
from ecgflow.report.blocks import Gallery, Section, Table
from ecgflow.report.score_sections import each_fold
from ecgflow.report.source import Source
from ecgflow.utils.drawing import Plot, short
from ecgflow.utils.numbers import amount


def sections(source: Source) -> list[Section]:
    header, *rows = score_tables.regression_rows(source.metrics)
    notes = " ".join(score_tables.regression_notes(source.metrics))
    lead, columns = f"Where {source.head} was furthest off", ["target", "true", "estimate"]
    return [
        Section("Heads", [notes, Table(header, rows, 3), *each_fold(source)]),
        _agreement(source),
        window_sections.error_section(source, "Largest errors", lead, columns, _error),
        *window_sections.explanations(source),
    ]


def _agreement(source: Source) -> Section:
    plots = []
    for head, table in source.by_head.items():
        for target, own in table.groupby("target", sort=False):
            scores = source.metrics["heads"][head]["per_target"][target]
            name = f"{file_name(head)}-{file_name(target)}"
            plots += [
                Plot(
                    f"scatter-{name}",
                    f"{target} of each test window, by {head}. On the dotted line it is right.",
                    partial(regression_figures.scatter, own, head, target),
                ),
                Plot(
                    f"bland-altman-{name}",
                    "Bland-Altman plot, with the mean error and the 95% limits of agreement.",
                    partial(regression_figures.bland_altman, own, scores, head, target),
                ),
            ]
    text = (
        "A model that is unsure stays near the mean, so its errors fall as the truth rises. The "
        "limits of agreement lie 1.96 standard deviations of the error on each side of its mean."
    )
    return Section("Agreement", [text, Gallery(plots, source.figures)])


def _error(wrong: Any) -> window_sections.Error:
    true, estimate = amount(wrong.label), amount(wrong.predicted)
    return window_sections.Error(
        f"{short(wrong.target, 14)} {true}, estimated as {estimate}",
        f"{wrong.record}: {wrong.target} is {true}, and was estimated as {estimate}.",
        [wrong.target, true, estimate],
    )
