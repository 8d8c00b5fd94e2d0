"""The command that rebuilds the table of docs/results.md."""

import json
import runpy
import shutil

from helpers import REPOSITORY, python, read_json

SCRIPT = REPOSITORY / "reproduction" / "table.py"


def test_the_table_is_rebuilt_from_run_folders(run, tmp_path):
    page = shutil.copy(REPOSITORY / "docs" / "results.md", tmp_path / "results.md")
    before = page.read_text("utf-8")
    assert "has no metrics.json" in python(SCRIPT, tmp_path, page).err

    rows, metrics = runpy.run_path(str(SCRIPT))["ROWS"], read_json(run / "metrics.json")
    scores = metrics["heads"]["svm"]
    for protocol, accuracy in (("paper", 0.123), ("subject", 0.456)):
        of_head = scores | {"accuracy": accuracy, "resplit": scores | {"accuracy": 0.789}}
        for row in rows:
            folder = tmp_path / protocol / f"{row.config}{row.test}"
            folder.mkdir(parents=True, exist_ok=True)
            heads = {each.head: of_head for each in rows}
            (folder / "metrics.json").write_text(json.dumps(metrics | {"heads": heads}))
    table = python(SCRIPT, tmp_path, page).out
    assert [table.count(text) for text in ("| 78.9 ", "| 12.3 ", "**45.6**")] == [
        1,
        len(rows) - 1,
        len(rows),
    ]
    head, tail = page.read_text("utf-8").split(table)
    assert before.startswith(head)
    assert before.endswith(tail)
