"""The sections that look at windows: errors, the embedding and the explanations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ecgflow.errors import EcgflowError
from ecgflow.explain import figures, wording
from ecgflow.explain.deletion import LEAST_DROP, RANDOM_ORDERS
from ecgflow.explain.examples import Pictures
from ecgflow.explain.folder import ExplanationFolder
from ecgflow.explain.plots import explanation_plots
from ecgflow.report import score_figures
from ecgflow.report.blocks import Block, Cautions, Gallery, Section, Table
from ecgflow.report.source import Source, worst_errors
from ecgflow.report.task_views import VIEWS
from ecgflow.utils.drawing import Plot, short
from ecgflow.utils.numbers import chance
from ecgflow.utils.tables import read_table

NEEDS_DATA = "`ecgflow report` on this folder adds them, where its recordings are at hand."
_CHECKS = (
    "A complete map adds up to the difference between the window's output and the background's. "
    "The completeness error is the share of that which it misses. The deletion check hides the "
    "regions that a map ranks highest, and as many at random, and gives the mean change in "
    f"{{unit}}. It is passed if the map lowers them by over {LEAST_DROP}, and more than all "
    f"{RANDOM_ORDERS} random orders do. That rules out chance, and proves no more."
)
_BANDS = (
    "A band is the narrowest that holds more than half of a class's positive attribution. Each "
    "edge has a 95% interval over subjects, which is too narrow if they are few. Where under half "
    "of the attribution is positive, the maps mostly speak against the class. A band says what "
    "this network uses, which need not be what marks the condition."
)
_AT_THE_QRS = (
    " The band at the QRS counts only the positive cells of the mean map within 0.1 s of the beat."
)


class Error(NamedTuple):
    heading: str
    caption: str
    cells: list[str]  # For a table, where its trace is not kept.


def errors(source: Source) -> Section:
    def describe(wrong: Any) -> Error:
        sure, names = chance(wrong.severity), (short(n, 14) for n in (wrong.label, wrong.predicted))
        heading = f"{' called '.join(names)} ({sure})"
        caption = f"{wrong.record}: {wrong.label}, called {wrong.predicted}."
        return Error(heading, caption, [wrong.label, wrong.predicted, sure])

    lead = f"Where {source.head} was wrong and surest"
    columns = ["class", "called", "confidence"]
    return error_section(source, "Most confident errors", lead, columns, describe)


def error_section(
    source: Source, title: str, lead: str, columns: list[str], describe: Callable[[Any], Error]
) -> Section:
    """`describe` takes a row of predictions.csv."""
    if (worst := worst_errors(source.predictions, source.head, source.task)).empty:
        return Section(title, [f"{source.head} made no error on the test windows."])
    parts = [Pictures.load(run.errors) for run in source.runs if run.errors.is_file()]
    kept = Pictures.joined(parts) if parts else None
    row_of = {window: row for row, window in enumerate(kept.window if kept else [])}
    plots, unseen = [], []
    for number, wrong in enumerate(worst.itertuples(), 1):
        error = describe(wrong)
        if kept is None or wrong.window not in row_of:
            unseen.append([wrong.window, *error.cells])
            continue
        draw = partial(figures.error, kept, row_of[wrong.window], error.heading)
        plots.append(Plot(f"error-{number}", error.caption, draw))
    blocks: list[Block] = [
        f"{lead}, with each subject's worst first. Look for a wrong label, noise or a loose lead.",
        Gallery(plots, source.figures),
    ]
    if unseen:
        blocks.append(f"The run does not keep the traces of these. {NEEDS_DATA}")
        blocks.append(Table(["window", *columns], unseen, 3))
    return Section(title, blocks)


def embedding(source: Source) -> Section:
    title, run = "Features", source.runs[0]
    if not run.embedding.is_file():
        return Section(title, [f"The run does not keep its test features. {NEEDS_DATA}"])
    try:
        types = {"window": str, "tap": str, "x": float, "y": float}
        points = read_table(run.embedding, [*types]).astype(types)
    except ValueError as error:
        raise EcgflowError(f"{run.embedding} is not as the run wrote it: {error}") from None
    if points.empty:
        return Section(title, ["There are too few different test features to map."])
    points = points.merge(source.by_head[source.head].drop_duplicates("window"), on="window")
    text = (
        f"t-SNE of {len(points)} test windows{f' of {run.path.name}' * source.is_crossval} at the "
        f"tap {points['tap'].iloc[0]}. A cross is an error of {source.head}. If the clusters are "
        "people and not classes, the features describe who someone is."
    )
    plots = [
        Plot(f"embedding-{by}", f"Coloured by {by}.", partial(score_figures.embedding, points, key))
        for by, key in (("class", source.task), ("subject", None))
    ]
    return Section(title, [text, Gallery(plots, source.figures)])


def explanations(source: Source) -> list[Section]:
    if not source.descriptions[0].backbone:
        return [Section("Explanations", ["Only a network can be explained, and there is none."])]
    if not (folders := ExplanationFolder.all_in(source.folder.explain)):
        where = "the cross-validation" if source.is_crossval else "the run"
        return [Section("Explanations", [f"None yet: `ecgflow explain` on {where} adds them."])]
    lead, view = (
        wording.what_is_explained(source.head, folders[0].read()[1]),
        VIEWS.get(source.task.name),
    )
    if view and source.head != source.network:
        own, network = (
            source.by_head[head]["predicted"].to_numpy() for head in (source.head, source.network)
        )
        lead += f" The two agree on {(own == network).mean():.0%} of the test windows."
    lead += f" {wording.CONTEXT_IS_FIXED}" * bool(source.descriptions[0].context)
    if view:
        lead += f" Each test window is explained for {view.true_class}, whatever was predicted."
    return [_explanation(folder, lead) for folder in folders]


def _explanation(folder: ExplanationFolder, lead: str) -> Section:
    maps, about = folder.read()
    checks = folder.summary()[1]
    overview, windows = explanation_plots(maps, about)
    blocks: list[Block] = [lead, Cautions(wording.doubts(checks))]
    if pooled := about.get("pooled"):
        blocks.append(f"These maps are pooled from {pooled['runs']} of {pooled['of']} runs.")
    if maps.has_frequencies:
        rows = [[c["class"], *wording.band_cells(c), wording.deletion_verdict(c)] for c in checks]
        blocks += [
            _BANDS + _AT_THE_QRS * about["beats"],
            Table(["class", *wording.band_columns(about), "deletion check"], rows),
        ]
    elif not maps.has_times:
        blocks.append("The pipeline could not be followed, so the maps have no Hz and seconds.")
    has_classes = wording.quantity(about) == wording.LOG_ODDS
    counted = "network right" if has_classes else "windows"
    rows = [
        [
            c["class"],
            str(c["subjects"]),
            f"{c['predicted_so']} of " * has_classes + str(c["windows"]),
            *wording.check_cells(c),
        ]
        for c in checks
    ]
    blocks += [
        Gallery(overview, folder.figures),
        _CHECKS.format(unit=wording.LOG_ODDS if has_classes else "standard deviations"),
        Table(["class", "subjects", counted, *wording.CHECK_COLUMNS], rows),
        Gallery(windows, folder.figures),
    ]
    return Section(f"Explanations ({about['explainer']})", blocks)
