"""recordings.csv: a row for each recording that was analysed into a folder."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from ecgflow.analysis.episodes import KINDS
from ecgflow.analysis.folder import AnalysisFolder
from ecgflow.analysis.usual_beat import KEYS
from ecgflow.errors import EcgflowError
from ecgflow.io.folders import place_of
from ecgflow.metrics.ec57 import CLASSES
from ecgflow.utils.tables import begins_with, read_table, write_table

Row = dict[str, Any]

_NUMBERS = [
    *("duration_s", "readable_s", "beats", "mean_hr_bpm", "min_hr_bpm", "max_hr_bpm"),
    *(f"n_{name}" for name in CLASSES),
    *("s_burden", "v_burden", "af_burden"),
    *(f"n_{kind}" for kind in KINDS),
    *("longest_rr_s", "sdnn_ms", "rmssd_ms", "pnn50_percent", *KEYS, "set_by_person"),
]
_COLUMNS = ["record", "status", *_NUMBERS, "start", "file", "report", "error"]
_HEADER = b"record,status,duration_s,readable_s,"


class Overview:
    """Rows of earlier runs stay, so that one recording can be done again alone."""

    def __init__(self, folder: Path) -> None:
        if folder.exists() and not folder.is_dir():
            raise EcgflowError(f"{folder} is a file. The results need a folder.")
        self._folder, self.path = folder, folder / "recordings.csv"
        self._is_analysis = lru_cache(None)(lambda path: bool(AnalysisFolder(path).read_summary()))

    def is_output(self, file: Path) -> bool:
        """The results may lie among the recordings, and must not be taken for some."""
        own = AnalysisFolder(file.parent)
        is_named = file in (own.beats, own.episodes, own.summary, own.report, own.corrections)
        is_named |= file.suffix == ".ecgflow"
        return file.absolute() == self.path or (is_named and self._is_analysis(file.parent))

    def read(self) -> dict[str, Row]:
        if not self.path.exists():
            return {}
        try:
            if not begins_with(self.path, _HEADER):
                raise ValueError("it has other columns")
            table = read_table(self.path, numbers=_NUMBERS)
        except ValueError as error:
            raise EcgflowError(
                f"{self.path} is not as `analyze` wrote it: {error}. Move it away, and a rerun "
                "makes it again."
            ) from None
        if added := [name for name in table if name not in _COLUMNS]:
            raise EcgflowError(f"{self.path} has gained the column {added[0]}. Move it away first.")
        return {row["record"]: row for row in table.replace("", None).to_dict("records")}

    def row(self, summary: Mapping[str, Any], file: str) -> Row:
        row = {**summary, **summary.get("review", {}), "file": file}
        for key in ("counts", "episodes"):
            row |= {f"n_{name}": count for name, count in summary.get(key, {}).items()}
        if summary["status"] != "failed":
            row["report"] = AnalysisFolder(place_of(summary["record"], Path())).report.as_posix()
        return {key: row.get(key) for key in _COLUMNS}

    def write(self, rows: Mapping[str, Row]) -> None:
        if rows:
            write_table(self.path, self.table(rows[name] for name in sorted(rows)))

    @staticmethod
    def table(rows: Iterable[Row]) -> pd.DataFrame:
        is_count = {name: name.startswith(("n_", "beats", "set_by")) for name in _NUMBERS}
        table = pd.DataFrame(list(rows), columns=_COLUMNS).astype(dict.fromkeys(_NUMBERS, float))
        return table.astype({name: "Int64" for name in _NUMBERS if is_count[name]})
