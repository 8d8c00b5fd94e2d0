"""The sections about the scores of a classification."""

from functools import partial

from ecgflow.explain.folder import file_name
from ecgflow.metrics.names import SHOWN
from ecgflow.report import score_figures, window_sections, wording
from ecgflow.report.blocks import Gallery, Section, Table
from ecgflow.report.score_sections import each_fold
from ecgflow.report.source import Source
from ecgflow.report.task_views import VIEWS
from ecgflow.tasks.classification import Classification
from ecgflow.utils.drawing import Plot
from ecgflow.utils.numbers import number, span

_NAMES = {metric: SHOWN[metric].name for metric in Classification.metrics}
_PER_CLASS = {
    **{name: name for name in ("sensitivity", "specificity", "precision")},
    **{"f1": "F1", "mcc": "MCC", "roc_auc": "ROC area", "pr_auc": "PR area"},
}
_LISTED_SUBJECTS = 500


def sections(source: Source) -> list[Section]:
    return [
        *(each(source) for each in (heads, confusions, rankings, calibration, subjects)),
        window_sections.errors(source),
        window_sections.embedding(source),
        *window_sections.explanations(source),
    ]


def heads(source: Source) -> Section:
    scored, person = source.metrics["heads"], wording.people(source.metrics)[:-1]
    rows = []
    for head, own in scored.items():
        views = {"window": own, person: own["per_subject"], "resplit": own.get("resplit")}
        for per, scores in views.items():
            if scores:
                cells = [
                    f"{scores[m]:.1%} ({span(scores['intervals'][m], '.0%', ' to ')})"
                    for m in _NAMES
                ]
                # Runs of format 1 have no micro average.
                areas = (number(scores.get(f"{mean}_roc_auc")) for mean in ("macro", "micro"))
                rows.append([head, per, *cells, *areas])
    text = (
        f"The network's own output is {VIEWS[source.task.name].network_head}, and any other "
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
    table = Table(["head", "per", *_NAMES.values(), "ROC area", "micro ROC area"], rows, 2)
    return Section("Heads", [text, table, Gallery([plot], source.figures), *each_fold(source)])


def confusions(source: Source) -> Section:
    scored = source.metrics["heads"]
    draw, shaded = VIEWS[source.task.name].confusion, VIEWS[source.task.name].shaded_share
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
                score_figures.ranking_curves,
                source.by_head[head],
                source.classification,
                own,
                head,
                kind,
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
    text += VIEWS[source.task.name].calibration_note
    draw = partial(score_figures.calibration, source.by_head, source.classification)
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
        partial(score_figures.per_subject, table, source.classification),
    )
    header = [person, "class", "mostly called", "windows", "correct"]
    folded = "As a table" if len(rows) == len(table) else f"The worst {len(rows)} as a table"
    return Section(
        f"Each {person}", [Gallery([plot], source.figures), Table(header, rows, 3, folded)]
    )
