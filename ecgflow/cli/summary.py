"""Results as short tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

from ecgflow.explain import wording as of_maps
from ecgflow.report import wording
from ecgflow.utils.numbers import number, span

_COLUMNS = {"balanced_accuracy": "balanced", "macro_f1": "macro F1", "macro_roc_auc": "ROC area"}
_DOMINANT_SHARE = 0.75


def summarise(metrics: dict[str, Any]) -> str:
    from ecgflow.tasks.kinds import task_of

    heads, people = metrics["heads"], wording.people(metrics)
    per_class = next(iter(heads.values()))["per_class"]
    lines = [wording.what_was_tested(metrics), wording.how_it_was_split(metrics)]
    if metrics["simulated"]:
        lines.append(wording.SIMULATED)

    rows = [["head", "per", "accuracy", "95% interval", *_COLUMNS.values()]]
    notes = list(task_of(metrics).notes)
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
    if lone := [name for name, scores in per_class.items() if scores["subjects"] == 1]:
        notes.append(
            f"Tested on one {people[:-1]} only, which the intervals cannot allow for: "
            f"{', '.join(lone)}."
        )
    return _paragraphs(lines, _table(rows, 2), _each_class(metrics), _over_folds(metrics), notes)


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
    return _table(rows, 1)


def _over_folds(metrics: dict[str, Any]) -> list[str]:
    if "folds" not in metrics:
        return []
    rows = [["head", "accuracy", "balanced", "macro F1"]]
    for label, scores in metrics["heads"].items():
        spreads = scores["over_folds"].values()
        rows.append([label, *(f"{each['mean']:.3f} ({each['std']:.3f})" for each in spreads)])
    return [f"{wording.what_is_pooled(metrics)} Their mean (standard deviation):", *_table(rows, 1)]


def summarise_sweep(cells: Sequence[dict[str, Any]], axes: Sequence[str]) -> str:
    rows = [[*axes, "head", "split", "val", "accuracy", "95% interval", "balanced", "macro F1"]]
    finished = [cell for cell in cells if cell["status"] == "finished"]
    for cell in cells:
        scores = ["failed"] + ["-"] * 6
        if cell["status"] == "finished":
            scores = [
                *(cell["head"], cell["split"], number(cell["val"]), number(cell["accuracy"])),
                span([cell["accuracy_low"], cell["accuracy_high"]]),
                *(number(cell["balanced_accuracy"]), number(cell["macro_f1"])),
            ]
        rows.append([*(cell[axis] for axis in axes), *scores])
    notes = [f"{wording.SWEEP_OPTIMISM} Choose by `val`, from the validation split."]
    notes = notes if any(number(cell["val"]) != "-" for cell in finished) else []
    notes += _caveats(finished)
    notes += [f"{c['folder']} failed: {c['error']}" for c in cells if c["status"] == "failed"]
    return _paragraphs(_table(rows, len(axes) + 2), notes)


def summarise_comparison(result: dict[str, Any], a: str, b: str) -> str:
    scores = result.get("bootstrap") or result["wilcoxon"]
    rows = [
        ["", "", "head", result["metric"]],
        ["A", a, result["heads"][0], number(scores["a"])],
        ["B", b, result["heads"][1], number(scores["b"])],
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


def summarise_explanation(about: dict[str, Any], classes: list[dict[str, Any]], head: str) -> str:
    """`classes` holds each one's checks, and its band if there are any."""
    windows = sum(each["windows"] for each in classes)
    source = "window" if windows == 1 else "windows"
    source = (
        f"{source} of record {about['recording']}" if "recording" in about else f"test {source}"
    )
    lines = [f"{about['explainer']} on {windows} {source}.", of_maps.what_is_explained(head)]
    lines += [of_maps.CONTEXT_IS_FIXED] * bool(about.get("context"))
    lines += [wording.SIMULATED] * about["simulated"]
    bands = [["class", "windows", *of_maps.BAND_COLUMNS]]
    bands += [
        [c["class"], str(c["windows"]), *of_maps.band_cells(c)] for c in classes if "low_hz" in c
    ]
    if "recording" in about:  # One person gives no intervals.
        bands = [row[:4] for row in bands]
    checks = [["class", *of_maps.CHECK_COLUMNS]]
    checks += [[each["class"], *of_maps.check_cells(each)] for each in classes]
    tables = [_table(bands, 1) if bands[1:] else [], _table(checks, 1)]
    return _paragraphs(lines, *tables, of_maps.doubts(classes))


def summarise_predictions(records: Sequence[dict[str, Any]], classes: Sequence[str]) -> str:
    """How many windows or beats of each record got each class."""
    counted = "beats" if any("beats" in record for record in records) else "windows"
    texts = ["record", "status", *(["predicted"] if counted == "windows" else [])]
    keys = [*texts, counted, "unreadable", *(f"n_{name}" for name in classes)]
    rows = [[str(record.get(key, "-")) for key in keys] for record in records]
    return "\n".join(_table([[*keys[: -len(classes)], *classes], *rows], len(texts)))


def summarise_recording(found: dict[str, Any]) -> str:
    minutes, seconds = divmod(round(found["duration_s"]), 60)
    clock = f" ({minutes // 60:.0f} h {minutes % 60:.0f} min {seconds:.0f} s)" if minutes else ""
    facts = [
        f"File:      {found['file']}",
        f"Rate:      {found['fs']:g} Hz",
        f"Duration:  {round(found['duration_s'], 3):.10g} s{clock}, {found['samples']:,} samples",
    ]
    if others := found["other_channels"]:
        facts.append(f"Not read:  {', '.join(others)}")
    rows = [["lead", "stored in", "min (mV)", "max (mV)", "missing", "gaps", "long", "longest (s)"]]
    for lead in found["per_lead"]:
        counts = (f"{lead[key]:,}" for key in ("missing_samples", "gaps", "long_gaps"))
        ends = (number(lead["min"]), number(lead["max"]))
        unit = lead["stored_units"] or "mV (assumed)"
        rows.append([lead["lead"], unit, *ends, *counts, number(lead["longest_gap_s"])])
    gaps = [f"{g['lead']} {g['start_s']:.3f}-{g['end_s']:.3f} s" for g in found["gaps"][:8]]
    more = " and more" * (len(found["gaps"]) > len(gaps))
    return _paragraphs(facts, _table(rows, 2), [f"Gaps: {', '.join(gaps)}{more}"] if gaps else [])


def name_report(folder: Path, stdout: TextIO) -> None:
    if (page := folder / "report.html").is_file():
        print(f"Report: {page}", file=stdout)


def _caveats(results: Sequence[dict[str, Any]]) -> list[str]:
    leaks = not all(result["unseen_subjects"] for result in results)
    note = "Test subjects may also be in training, so these are no scores for new patients."
    return [note] * leaks + [wording.SIMULATED] * any(result["simulated"] for result in results)


def _row(label: str, per: str, scores: dict[str, Any]) -> list[str]:
    accuracy = [number(scores["accuracy"]), span(scores["intervals"]["accuracy"])]
    return [label, per, *accuracy, *(number(scores[key]) for key in _COLUMNS)]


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
