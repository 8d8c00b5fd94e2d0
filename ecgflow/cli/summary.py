"""Sweeps, comparisons, explanations and recordings, as short tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

from ecgflow.cli.layout import paragraphs, table
from ecgflow.explain import wording as of_maps
from ecgflow.metrics.names import SHOWN
from ecgflow.report import wording
from ecgflow.report.score_tables import interval_text, score_text, sweep_metrics
from ecgflow.utils.numbers import amount, number, span


def summarise_sweep(cells: Sequence[dict[str, Any]], axes: Sequence[str]) -> str:
    main, *more = sweep_metrics(cells)
    names = [SHOWN[main].short, "95% interval", *(SHOWN[key].short for key in more)]
    rows = [[*axes, "head", "split", "val", *names]]
    finished = [cell for cell in cells if cell["status"] == "finished"]
    for cell in cells:
        scores = ["failed"] + ["-"] * (len(names) + 2)
        if cell["status"] == "finished":
            ends = [cell[f"{main}_low"], cell[f"{main}_high"]]
            scores = [
                *(cell["head"], cell["split"], number(cell["val"]), score_text(main, cell[main])),
                span(ends) if SHOWN[main].is_share else interval_text(main, ends),
                *(score_text(key, cell[key]) for key in more),
            ]
        rows.append([*(cell[axis] for axis in axes), *scores])
    notes = [f"{wording.SWEEP_OPTIMISM} Choose by `val`, from the validation split."]
    notes = notes if any(number(cell["val"]) != "-" for cell in finished) else []
    notes += _caveats(finished)
    notes += [f"{c['folder']} failed: {c['error']}" for c in cells if c["status"] == "failed"]
    return paragraphs(table(rows, len(axes) + 2), notes)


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
    return paragraphs(table(rows, 3), tests, _caveats([result]))


def summarise_explanation(about: dict[str, Any], classes: list[dict[str, Any]], head: str) -> str:
    """`classes` holds each one's checks, and its band if there are any."""
    windows = sum(each["windows"] for each in classes)
    source = "window" if windows == 1 else "windows"
    source = (
        f"{source} of record {about['recording']}" if "recording" in about else f"test {source}"
    )
    lines = [f"{about['explainer']} on {windows} {source}.", of_maps.what_is_explained(head, about)]
    lines += [of_maps.CONTEXT_IS_FIXED] * bool(about.get("context"))
    lines += [wording.SIMULATED] * about["simulated"]
    bands = [["class", "windows", *of_maps.band_columns(about)]]
    bands += [
        [c["class"], str(c["windows"]), *of_maps.band_cells(c)] for c in classes if "low_hz" in c
    ]
    if "recording" in about:  # One person gives no intervals.
        bands = [row[:-2] for row in bands]
    checks = [["class", *of_maps.CHECK_COLUMNS]]
    checks += [[each["class"], *of_maps.check_cells(each)] for each in classes]
    tables = [table(bands, 1) if bands[1:] else [], table(checks, 1)]
    return paragraphs(lines, *tables, of_maps.doubts(classes))


def summarise_predictions(records: Sequence[dict[str, Any]], keys: Sequence[str]) -> str:
    """`keys` are columns of the records' summaries. Those that hold text come first."""
    texts = ["record", "status"]
    if "predicted" in keys and not any(isinstance(r.get("predicted"), float) for r in records):
        texts.append("predicted")
    keys = [*texts, *(key for key in keys if key not in texts)]
    values = ([record.get(key, "-") for key in keys] for record in records)
    rows = [[amount(each) if isinstance(each, float) else str(each) for each in v] for v in values]
    return "\n".join(table([[key.removeprefix("n_") for key in keys], *rows], len(texts)))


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
    return paragraphs(facts, table(rows, 2), [f"Gaps: {', '.join(gaps)}{more}"] if gaps else [])


def name_report(folder: Path, stdout: TextIO) -> None:
    if (page := folder / "report.html").is_file():
        print(f"Report: {page}", file=stdout)


def _caveats(results: Sequence[dict[str, Any]]) -> list[str]:
    leaks = not all(result["unseen_subjects"] for result in results)
    note = "Test subjects may also be in training, so these are no scores for new patients."
    return [note] * leaks + [wording.SIMULATED] * any(result["simulated"] for result in results)
