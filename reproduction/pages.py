"""Reading run folders, and putting tables into a page of the docs."""

import argparse
import json
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent

Table = list[list[str]]  # The header, and then the rows.


def metrics_of(run: Path) -> dict[str, Any]:
    if not (run / "metrics.json").is_file():
        raise SystemExit(f"{run} has no metrics.json. Make it with {HERE / 'train.sh'}.")
    return json.loads((run / "metrics.json").read_bytes())


def rewrite_page(description: str | None, tables: Callable[[Path], Iterable[Table]]) -> None:
    """The command line. Each table replaces the page's own with the same first two headings."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path)
    parser.add_argument("page", type=Path, nargs="?", default=HERE.parent / "docs" / "results.md")
    arguments = parser.parse_args()
    text = arguments.page.read_text("utf-8")
    for header, *rows in tables(arguments.folder):
        lines = (header, ["---"] * len(header), *rows)
        built, start = "".join(f"| {' | '.join(cells)} |\n" for cells in lines), header[:2]
        around = re.split(rf"(?m)^{re.escape('| ' + ' | '.join(start))} .*\n(?:\|.*\n)*", text)
        if len(around) != 2:
            raise SystemExit(f"{arguments.page} must hold one table that starts with {start}.")
        text = built.join(around)
        print(built, end="")
    arguments.page.write_text(text, "utf-8")
