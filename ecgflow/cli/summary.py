"""metrics.json as a short table."""

from typing import Any

_COLUMNS = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced",
    "macro_f1": "macro F1",
    "macro_roc_auc": "ROC area",
}


def summarise(metrics: dict[str, Any]) -> str:
    test, heads = metrics["counts"]["test"], metrics["heads"]
    source = f"{metrics['dataset']} ({', '.join(metrics['classes'])})"
    lines = [f"Test of {source}: {test['windows']} windows from {test['subjects']} subjects."]
    if metrics["split"] == "subject":
        lines.append("Split by subject: none of them was seen in training.")
    else:
        lines.append(
            f"Split by {metrics['split']}, not by subject: {metrics['shared_subjects']} of them "
            "are also in training, so this is no score for new patients."
        )
    if metrics["simulated"]:
        lines.append("The data is simulated: this says nothing about real patients.")

    rows = [["head", "per", *_COLUMNS.values()]]
    notes = []
    for label, scores in heads.items():
        rows += [_row(label, "window", scores), _row(label, "subject", scores["per_subject"])]
        if resplit := scores.get("resplit"):
            rows.append(_row(f"{label} resplit", "window", resplit))
            notes.append(
                f"{label} resplit: fitted on {resplit['fitted_share']:.0%} of all windows and "
                f"tested on the rest, {resplit['share_seen_by_network']:.0%} of which trained the "
                "network."
            )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "  ".join(
            cell.ljust(width) if position < 2 else cell.rjust(width)
            for position, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    return "\n\n".join("\n".join(part) for part in (lines, table, notes) if part)


def _row(label: str, per: str, scores: dict[str, Any]) -> list[str]:
    return [label, per, *("-" if scores[key] is None else f"{scores[key]:.3f}" for key in _COLUMNS)]
