"""The commands that rebuild the tables of docs/results.md."""

import json
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import REPOSITORY, python, read_json
from sklearn.metrics import balanced_accuracy_score, f1_score

from ecgflow.config.sources import bundled_configs, read_config

SCRIPT = REPOSITORY / "reproduction" / "table.py"


@pytest.fixture(autouse=True)
def beside_the_scripts(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)


def test_the_table_is_rebuilt_from_run_folders(run, tmp_path):
    page = shutil.copy(REPOSITORY / "docs" / "results.md", tmp_path / "results.md")
    before = page.read_text("utf-8")
    assert "has no metrics.json" in python(SCRIPT, tmp_path, page).err

    script, metrics = runpy.run_path(str(SCRIPT)), read_json(run / "metrics.json")
    rows = script["ROWS"]
    edges = {
        "low_hz": 2,
        "high_hz": 8,
        "low_hz_from": 1,
        "low_hz_to": 3,
        "high_hz_from": 7,
        "high_hz_to": 9,
    }
    edges |= {f"qrs_{name}": 10 * value for name, value in edges.items()}
    classes = pd.DataFrame({"class": ["N", "L", "R", "PB", "V"]})
    for name in script["EXPLAINED"]:
        (folder := tmp_path / "paper" / name).mkdir(parents=True)
        classes.assign(**edges, subjects=4).to_csv(folder / "bands.csv")
        classes.assign(completeness_error=0.12).to_csv(folder / "checks.csv")
    scores = metrics["heads"]["svm"]
    for protocol, accuracy in (("paper", 0.123), ("subject", 0.456)):
        of_head = scores | {"accuracy": accuracy, "resplit": scores | {"accuracy": 0.789}}
        for row in rows:
            folder = tmp_path / protocol / row.run
            folder.mkdir(parents=True, exist_ok=True)
            heads = {each.head: of_head for each in rows}
            (folder / "metrics.json").write_text(json.dumps(metrics | {"heads": heads}))
    table, start, bands = python(SCRIPT, tmp_path, page).out.partition("| Class | Published")
    at_qrs = "**20.0 to 80.0** (10.0 to 30.0; 70.0 to 90.0)"
    assert bands.count(f"| {at_qrs} | **2.0 to 8.0** (1.0 to 3.0; 7.0 to 9.0) | 4 | 12% |") == 10
    assert [table.count(text) for text in ("| 78.9 ", "| 12.3 ", "**45.6**")] == [
        1,
        len(rows) - 1,
        len(rows),
    ]
    head, rest = page.read_text("utf-8").split(table)
    between, tail = rest.split(start + bands)
    assert before.startswith(head)
    assert between in before
    assert before.endswith(tail)


def write_predictions(folder, records, classes, heads, rng, by_record=False):
    labels = rng.choice(classes, 600)
    if by_record:
        labels = np.resize(classes, 600)
    chances = rng.random((600, len(classes))) + 0.05 * (labels[:, None] == np.array(classes))
    rows = pd.DataFrame(chances, columns=[f"p_{name}" for name in classes]).assign(
        record=np.resize(records, 600), label=labels, predicted=np.array(classes)[chances.argmax(1)]
    )
    folder.mkdir(parents=True)
    each = pd.concat([rows.assign(subject=rows["record"], head=head) for head in heads])
    each.to_csv(folder / "predictions.csv")
    scores = {head: {"balanced_accuracy": 0.5} for head in heads}
    (folder / "metrics.json").write_text(json.dumps({"heads": scores}))
    return rows


def test_the_tables_of_beats_and_rhythm_agree_with_scikit_learn(tmp_path):
    script, rng = SCRIPT.with_name("context_tables.py"), np.random.default_rng(0)
    records, rhythms = [f"mitdb/{n}" for n in (100, 202, 232)], ["ARR", "CHF", "NSR"]

    people = [f"person{number}" for number in range(30)]

    def beats(folder):
        return write_predictions(tmp_path / folder, records, [*"NSVF"], ["softmax"], rng)

    def mean_f1(rows):
        return f1_score(rows["label"], rows["predicted"], labels=[*"NSV"], average="macro")

    def rhythm(seed, variant):
        folder = tmp_path / "rhythm" / f"seed_everything={seed},variant={variant}"
        rows = write_predictions(folder, people, rhythms, ["softmax", "logistic"], rng, True)
        means = rows.drop(columns="predicted").groupby(["record", "label"]).mean()
        return balanced_accuracy_score(means.reset_index()["label"], means.idxmax(axis=1).str[2:])

    def grid(name):
        return read_config(bundled_configs()[f"sweeps/{name}.yaml"])["grid"]["variant"]

    seeds = [beats(f"beats-aami/seed-{seed}") for seed in range(3)]
    variants = {name: beats(f"beats-ablation/variant={name}") for name in grid("beats-aami")}
    balanced = {name: [rhythm(seed, name) for seed in range(3)] for name in grid("rhythm")}
    page = shutil.copy(REPOSITORY / "docs" / "results.md", tmp_path / "results.md")
    result = python(script, tmp_path, page)
    assert result.status == 0, result.err

    def cell(start, column):
        line = next(x for x in page.read_text("utf-8").splitlines() if x.startswith(f"| {start} |"))
        return pytest.approx(float(line.split("|")[column].split()[0]), abs=6e-4)

    assert np.mean([mean_f1(rows) for rows in seeds]) == cell("**Mean of the seeds**", 6)
    others = [mean_f1(rows[rows["record"] != "mitdb/202"]) for rows in seeds]
    assert np.mean(others) == cell("Without record 202", 6)
    assert mean_f1(variants["no-context"]) - mean_f1(variants["as-it-is"]) == cell("No context", 7)
    assert np.mean(balanced["intervals-alone"]) == cell("Intervals alone", 2)
