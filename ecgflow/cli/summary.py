"""Results as short tables."""

import math
from collections.abc import Sequence
from typing import Any

_COLUMNS = {"balanced_accuracy": "balanced", "macro_f1": "macro F1", "macro_roc_auc": "ROC area"}
_SIMULATED = "The data is simulated: this says nothing about real patients."


def summarise(metrics: dict[str, Any]) -> str:
    test, heads = metrics["counts"]["test"], metrics["heads"]
    per_class = next(iter(heads.values()))["per_class"]
    tested = [name for name, scores in per_class.items() if scores["support"]]
    source = f"{metrics['dataset']} ({', '.join(tested)})"
    people = "subjects" if metrics["subjects_known"] else "records"
    windows = f"{test['windows']} windows"
    if metrics["window_s"]:
        windows += f" of {metrics['window_s']:.3g} s"
    lines = [f"Test of {source}: {windows} from {test['subjects']} {people}."]
    lines.append(_how_it_was_split(metrics))
    if metrics["simulated"]:
        lines.append(_SIMULATED)

    rows = [["head", "per", "accuracy", "95% interval", *_COLUMNS.values()]]
    notes = []
    for label, scores in heads.items():
        rows += [_row(label, "window", scores), _row(label, people[:-1], scores["per_subject"])]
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
    if lone := [name for name, scores in per_class.items() if scores["subjects"] == 1]:
        notes.append(
            f"Tested on one {people[:-1]} only, which the intervals cannot allow for: "
            f"{', '.join(lone)}."
        )
    return _paragraphs(lines, _table(rows, 2), _over_folds(metrics), notes)


def _how_it_was_split(metrics: dict[str, Any]) -> str:
    split, shared = metrics["split"], metrics["shared_subjects"]
    how = {
        "subject": "Split by subject",
        "official": "The dataset's official split",
        "external": "Not the run's own test windows",
    }.get(split, f"Split by {split}, not by subject")
    if not metrics["subjects_known"]:
        return f"{how}: who the records are from is unknown, so this is no score for new patients."
    if shared:
        return f"{how}: training also had {shared} of them, so this is no score for new patients."
    return f"{how}: none of them was seen in training."


def _over_folds(metrics: dict[str, Any]) -> list[str]:
    if "folds" not in metrics:
        return []
    rows = [["head", "accuracy", "balanced", "macro F1"]]
    for label, scores in metrics["heads"].items():
        spreads = scores["over_folds"].values()
        rows.append([label, *(f"{each['mean']:.3f} ({each['std']:.3f})" for each in spreads)])
    count = (metrics["folds"] or 1) * metrics["repeats"]
    kind = "folds" if metrics["folds"] else "hold-outs"
    again = ", in which a window may count more than once" if metrics["repeats"] > 1 else ""
    return [f"That pools {count} {kind}{again}. Their mean (standard deviation):", *_table(rows, 1)]


def summarise_sweep(cells: Sequence[dict[str, Any]], axes: Sequence[str]) -> str:
    rows = [[*axes, "head", "split", "val", "accuracy", "95% interval", "balanced", "macro F1"]]
    finished = [cell for cell in cells if cell["status"] == "finished"]
    for cell in cells:
        scores = ["failed"] + ["-"] * 6
        if cell["status"] == "finished":
            scores = [
                *(cell["head"], cell["split"], _number(cell["val"]), _number(cell["accuracy"])),
                _interval([cell["accuracy_low"], cell["accuracy_high"]]),
                *(_number(cell["balanced_accuracy"]), _number(cell["macro_f1"])),
            ]
        rows.append([*(cell[axis] for axis in axes), *scores])
    notes = ["The best test score of many is too high. Choose by `val`, from the validation split."]
    notes = notes if any(_number(cell["val"]) != "-" for cell in finished) else []
    notes += _caveats(finished)
    notes += [f"{c['folder']} failed: {c['error']}" for c in cells if c["status"] == "failed"]
    return _paragraphs(_table(rows, len(axes) + 2), notes)


def summarise_comparison(result: dict[str, Any], a: str, b: str) -> str:
    scores = result.get("bootstrap") or result["wilcoxon"]
    rows = [
        ["", "", "head", result["metric"]],
        ["A", a, result["heads"][0], _number(scores["a"])],
        ["B", b, result["heads"][1], _number(scores["b"])],
    ]
    tests = []
    if test := result.get("bootstrap"):
        low, high = test["interval"]
        tests.append(
            f"Bootstrap over {test['subjects']} subjects: A - B = {test['difference']:+.3f}, "
            f"95% interval {low:+.3f} to {high:+.3f}, p = {test['p']:.3f}."
        )
    if test := result.get("wilcoxon"):
        exact = "" if test["exact_p"] is None else f" (exact: {test['exact_p']:.3f})"
        tests.append(
            f"Wilcoxon over {test['pairs']} {test['over']}: A is ahead in {test['a_ahead']} and B "
            f"in {test['b_ahead']}. Z = {test['z']:.3f}, p = {test['p']:.3f}{exact}."
        )
    return _paragraphs(_table(rows, 3), tests, _caveats([result]))


def _caveats(results: Sequence[dict[str, Any]]) -> list[str]:
    leaks = not all(result["unseen_subjects"] for result in results)
    note = "Test subjects may also be in training, so these are no scores for new patients."
    return [note] * leaks + [_SIMULATED] * any(result["simulated"] for result in results)


def _row(label: str, per: str, scores: dict[str, Any]) -> list[str]:
    accuracy = [_number(scores["accuracy"]), _interval(scores["intervals"]["accuracy"])]
    return [label, per, *accuracy, *(_number(scores[key]) for key in _COLUMNS)]


def _number(value: float | None) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.3f}"


def _interval(ends: Sequence[float | None] | None) -> str:
    return "-" if ends is None or _number(ends[0]) == "-" else "-".join(map(_number, ends))


def _table(rows: list[list[str]], text_columns: int) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if position < text_columns else cell.rjust(width)
            for position, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]


def _paragraphs(*parts: list[str]) -> str:
    return "\n\n".join("\n".join(part) for part in parts if part)
