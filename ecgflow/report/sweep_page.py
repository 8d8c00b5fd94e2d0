"""A sweep's page: every cell, and then in full the one that validation chooses."""

from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from ecgflow.metrics.names import SHOWN, lower_is_better
from ecgflow.report import score_figures, wording
from ecgflow.report.blocks import Block, Gallery, Link, Section, Table
from ecgflow.report.cautions import cautions
from ecgflow.report.score_tables import interval_text, score_text, sweep_metrics
from ecgflow.report.source import Source, part
from ecgflow.runs.folder import SWEEP_INDEX, RunFolder
from ecgflow.utils.drawing import PAGE, Plot
from ecgflow.utils.numbers import number
from ecgflow.utils.run_format import read_json

_CELLS_IN_A_FIGURE = 40


def _label(values: dict[str, str]) -> str:
    return ", ".join(f"{axis} = {value}" for axis, value in values.items())


class Cell(NamedTuple):
    values: dict[str, str]
    source: Source

    @property
    def label(self) -> str:
        return _label(self.values)

    @property
    def scores(self) -> dict[str, Any]:
        return self.source.metrics["heads"][self.source.head]


class SweepSummary:
    def __init__(self, folder: Path) -> None:
        self._folder, self._index = RunFolder(folder), read_json(folder / SWEEP_INDEX)
        self._cells = [
            Cell(cell["values"], Source(part(folder, cell["folder"]), self._folder.figures))
            for cell in self._index["cells"]
            if cell["status"] == "finished"
        ]

    @cached_property
    def chosen(self) -> Cell | None:
        """Never by a test score. None where the cells' validation scores cannot be compared."""
        scores = [cell.scores.get("validation") for cell in self._cells]
        # Across splits, the one that leaks the most would win.
        metrics = [cell.source.metrics for cell in self._cells]
        tasks = {(each["dataset"], each["split"], *each["classes"]) for each in metrics}
        if len(tasks) != 1 or not all(scores) or len({s["monitor"] for s in scores if s}) > 1:
            return None
        sign = -1 if lower_is_better(self._cells[0].scores["validation"]["monitor"]) else 1
        return max(self._cells, key=lambda cell: sign * cell.scores["validation"]["score"])

    def lead(self) -> str:
        count = f"{len(self._cells)} of {len(self._index['cells'])} cells finished."
        if chosen := self.chosen:
            return f"{count} This page shows the best on validation: {chosen.label}."
        if not self._cells:
            return count
        return f"{count} None is singled out: they have no validation score of one task in common."

    def cautions(self) -> list[str]:
        cells_of: dict[str, list[Cell]] = {}
        for cell in sorted(self._cells, key=lambda cell: cell is not self.chosen):
            for text in cautions(cell.source):
                cells_of.setdefault(text, []).append(cell)
        found = []
        for text, cells in cells_of.items():
            which = cells[0].label if len(cells) == 1 else f"{len(cells)} cells"
            is_shown = cells[0] is self.chosen or len(cells) == len(self._cells)
            found.append(
                text if is_shown else f"In {which}{', not shown here' * bool(self.chosen)}: {text}"
            )
        return found

    def section(self) -> Section:
        axes, rows = self._index["axes"], []
        main, *more = sweep_metrics(row for cell in self._index["cells"] for row in cell["rows"])
        for cell in self._index["cells"]:
            first, *others = (cell["values"][axis] for axis in axes)
            has_page = RunFolder(part(self._folder.path, cell["folder"])).report.is_file()
            link = Link(first, f"./{quote(cell['folder'])}/report.html") if has_page else first
            for row in cell["rows"] if cell["status"] == "finished" else []:
                ends = interval_text(main, [row.get(f"{main}_low"), row.get(f"{main}_high")], ".0%")
                scores = [
                    *(row["head"], row["split"], number(row["val"])),
                    f"{score_text(main, row.get(main), '.1%')} ({ends})",
                    *(score_text(key, row.get(key), ".1%") for key in more),
                ]
                rows.append([link, *others, *scores])
        header = [
            *axes,
            "head",
            "split",
            "validation",
            *(SHOWN[key].short for key in (main, *more)),
        ]
        blocks: list[Block] = [
            f"{wording.SWEEP_OPTIMISM} Choose by validation. Links lead to the cells' own pages, "
            "which stay in the sweep's folder.",
            Table(header, rows, len(axes) + 2),
            Gallery(self._plots(), self._folder.figures),
        ]
        unfinished = [
            [_label(cell["values"]), cell["rows"][0]["error"] if cell["rows"] else "Not run yet."]
            for cell in self._index["cells"]
            if cell["status"] != "finished"
        ]
        if unfinished:
            blocks.append(Table(["cell without a result", "why"], unfinished, 2))
        return Section("Cells", blocks)

    def _plots(self) -> list[Plot]:
        plots = []
        for count, first in enumerate(range(0, len(self._cells), _CELLS_IN_A_FIGURE), 1):
            cells = self._cells[first : first + _CELLS_IN_A_FIGURE]
            names = [", ".join(cell.values.values()) for cell in cells]
            draw = partial(
                score_figures.scores_with_intervals, names, [c.scores for c in cells], PAGE
            )
            caption = "Test scores of each cell's default head, with 95% intervals."
            plots.append(Plot(f"cells-{count}", caption, draw, wide=True))
        return plots
