"""A test's scores, for a terminal."""

from typing import Any

from ecgflow.cli.layout import paragraphs, table
from ecgflow.report import score_tables, wording
from ecgflow.utils.numbers import number, span

_COLUMNS = {"balanced_accuracy": "balanced", "macro_f1": "macro F1", "macro_roc_auc": "ROC area"}
_DOMINANT_SHARE = 0.75
_Parts = tuple[list[list[str]], list[str]]  # Tables, and the notes below them.


def summarise(metrics: dict[str, Any]) -> str:
    from ecgflow.tasks.kinds import task_of

    lines, task = (
        [wording.what_was_tested(metrics), wording.how_it_was_split(metrics)],
        task_of(metrics),
    )
    if metrics["simulated"]:
        lines.append(wording.SIMULATED)
    kinds = {"classification": _of_classes, "regression": _of_numbers, "segmentation": _of_events}
    tables, notes = kinds[task.kind](metrics)
    if "folds" in metrics:
        pooled = f"{wording.what_is_pooled(metrics)} Their mean (standard deviation):"
        tables.append([pooled, *table(score_tables.fold_rows(metrics), 1)])
    return paragraphs(lines, *tables, [*task.notes, *notes])


def _of_numbers(metrics: dict[str, Any]) -> _Parts:
    return [table(score_tables.regression_rows(metrics), 3)], score_tables.regression_notes(metrics)


def _of_events(metrics: dict[str, Any]) -> _Parts:
    return [table(score_tables.event_rows(metrics), 1)], score_tables.event_notes(metrics)


def _of_classes(metrics: dict[str, Any]) -> _Parts:
    heads, people = metrics["heads"], wording.people(metrics)
    rows = [["head", "per", "accuracy", "95% interval", *_COLUMNS.values()]]
    notes = []
    for label, scores in heads.items():
        rows += [_row(label, "window", scores), _row(label, people[:-1], scores["per_subject"])]
        if (records := scores.get("per_record")) and records != scores["per_subject"]:
            rows.append(_row(label, "record", records))
        if temperature := scores.get("temperature"):
            notes.append(
                f"{label}: with a temperature of {temperature:.2f}, the calibration error is "
                f"{scores['calibration_error']:.3f}."
            )
        if ends := scores["intervals"].get("macro_roc_auc"):
            notes.append(f"{label}: the ROC area's 95% interval is {span(ends)}.")
        if resplit := scores.get("resplit"):
            rows.append(_row(f"{label} resplit", "window", resplit))
            notes.append(
                f"{label} resplit: fitted on {resplit['fitted_share']:.0%} of all windows and "
                f"tested on the rest, {resplit['share_seen_by_network']:.0%} of which trained the "
                "network."
            )
        if search := scores.get("search"):
            chosen = ", ".join(f"{key} {value}" for key, value in search["best"].items())
            notes.append(f"{label}: {search['folds']} folds of training subjects chose {chosen}.")
    if lone := [name for name, count in wording.test_subjects(metrics).items() if count == 1]:
        notes.append(
            f"Tested on one {people[:-1]} only, which the intervals cannot allow for: "
            f"{', '.join(lone)}."
        )
    return [table(rows, 2), _each_class(metrics)], notes


def _each_class(metrics: dict[str, Any]) -> list[str]:
    """Only where one class is so common that accuracy says little."""
    scores = metrics["heads"][head := wording.default_head(metrics)]
    tested = {name: own for name, own in scores["per_class"].items() if own["support"]}
    if max(own["support"] for own in tested.values()) < _DOMINANT_SHARE * scores["count"]:
        return []
    rows = [[f"class ({head})", "windows", "sensitivity", "precision", "F1", "95% interval"]]
    for name, own in tested.items():
        figures = (number(own[key]) for key in ("sensitivity", "precision", "f1"))
        rows.append([name, str(own["support"]), *figures, span(own.get("f1_interval"))])
    return table(rows, 1)


def _row(label: str, per: str, scores: dict[str, Any]) -> list[str]:
    accuracy = [number(scores["accuracy"]), span(scores["intervals"]["accuracy"])]
    return [label, per, *accuracy, *(number(scores[key]) for key in _COLUMNS)]
