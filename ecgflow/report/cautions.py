"""What a reader must know before believing a score."""

from statistics import fmean

from ecgflow.errors import abridged
from ecgflow.report import wording
from ecgflow.report.score_sections import epoch_log
from ecgflow.report.source import Source

_FEW_SUBJECTS = 5
# A class is confounded when half of its windows would have to change source to look like the rest.
_CONFOUNDED = 0.5
_FAR_APART = 0.1  # In a score that reaches 1, or as a share of an error.


def cautions(source: Source) -> list[str]:
    metrics, found = source.metrics, []
    if metrics["simulated"]:
        found.append(wording.SIMULATED)
    if not metrics["subjects_known"]:
        found.append(
            "The dataset does not say who its records are from. One person may be in both "
            "training and test, so this is no score for new patients."
        )
    elif shared := metrics["shared_subjects"]:
        found.append(
            f"Subjects are shared between splits: {shared} of the "
            f"{metrics['counts']['test']['subjects']} tested were also in training or validation"
            f"{', of this run or its parent' * ('parent' in metrics)}. "
            "The model can recognise the person, so this is no score for new patients."
        )
    return [*found, *_far_from_validation(source), *_few_subjects(source), *_confounders(source)]


def _far_from_validation(source: Source) -> list[str]:
    scores = source.metrics["heads"][source.head]
    if not (validation := scores.get("validation")):
        return []
    name, validated = validation["monitor"].removeprefix("val_"), validation["score"]
    if name == "loss":  # A test has no loss, so the same epoch's other score stands in.
        name, validated = _beside_the_loss(source)
    if (tested := scores.get(name)) is None or validated is None:
        return []
    scale = max(tested, validated) if name in ("mae", "rmse") else 1
    if abs(tested - validated) <= _FAR_APART * scale:
        return []
    return [
        f"Validation and test are far apart: the {name.replace('_', ' ')} is {validated:.3g} in "
        f"validation and {tested:.3g} in the test. The score depends much on who is tested, and "
        "`ecgflow crossval` tests everybody."
    ]


def _beside_the_loss(source: Source) -> tuple[str, float | None]:
    column = source.task.monitor
    logs = [log for log in map(epoch_log, source.runs) if {column, "val_loss"} <= set(log)]
    found = [log[column][log["val_loss"].idxmin()] for log in logs]
    return column.removeprefix("val_"), fmean(found) if found else None


def _few_subjects(source: Source) -> list[str]:
    trained = [
        source.task.by_class(split[split["split"] == "train"]).groupby("label")["subject"].nunique()
        for split in source.tallies
    ]
    sides = {
        "test": wording.test_subjects(source.metrics),
        "training": {name: min(each.get(name, 0) for each in trained) for name in source.classes},
    }
    effects = {
        "test": "Their scores describe those people, and the intervals are too narrow.",
        "training": "The model may have learned those people and not the class.",
    }
    found = []
    for side, counts in sides.items():
        if few := [f"{name} ({count})" for name, count in counts.items() if count < _FEW_SUBJECTS]:
            people = wording.people(source.metrics)
            found.append(f"Few {side} {people} in: {abridged(few, 8)}. {effects[side]}")
    return found


def _confounders(source: Source) -> list[str]:
    tally = source.task.by_class(source.tallies[0])  # Folds share their windows.
    known = {k: v for each in source.descriptions for k, v in each.record_sources.items()}
    origins = {
        "database": {record: each["database"] or "unnamed" for record, each in known.items()},
        "sampling rate": {record: f"{each['fs']:g} Hz" for record, each in known.items()},
    }
    found = []
    for what, origin in origins.items():
        of_origin = tally.assign(origin=tally["record"].map(origin))
        counts = of_origin.pivot_table("windows", "label", "origin", "sum", fill_value=0)
        shares = counts.div(counts.sum(axis=1), axis=0)
        apart = [
            f"{name} ({abridged(shares.columns[own > 0], 3)})"
            for name, own in shares.iterrows()
            if (own - shares.drop(name).mean()).abs().sum() / 2 >= _CONFOUNDED
        ]
        if apart:
            found.append(
                f"Class is confounded with {what}: {abridged(apart, 8)}. The score and the "
                "explanations may partly measure the recorder."
            )
    return found
