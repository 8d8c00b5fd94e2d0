"""The folder of one explanation: its maps, its tables, and what it explains."""

import re
from hashlib import sha256
from pathlib import Path
from typing import Any

from ecgflow.explain import summary
from ecgflow.explain.examples import Maps
from ecgflow.explain.wording import LOG_ODDS, quantity
from ecgflow.utils.files import write_json
from ecgflow.utils.run_format import read_json
from ecgflow.utils.tables import write_table


class ExplanationFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.background = path / "background.npz"
        self.maps = path / "maps.npz"
        self.windows = path / "windows.csv"
        self.bands = path / "bands.csv"
        self.profiles = path / "profiles.csv"
        self.checks = path / "checks.csv"
        self.figures = path / "figures"
        self.index = path / "explanation.json"  # Written last: with it, the rest is complete.

    @classmethod
    def all_in(cls, explain: Path) -> list["ExplanationFolder"]:
        """That of a run's own explainer, and then those of others."""
        folders = map(cls, [explain, *sorted(explain.glob("*/"))])
        return [folder for folder in folders if folder.index.is_file()]

    def write(self, maps: Maps, about: dict[str, Any], **columns: Any) -> None:
        """`columns` are added to windows.csv."""
        self.index.unlink(missing_ok=True)
        maps.save(self.maps)
        of_classes = [] if quantity(about) == LOG_ODDS else ["predicted", "probability"]
        write_table(self.windows, maps.table().drop(columns=of_classes).assign(**columns))
        write_table(self.checks, summary.checks(maps, about["classes"]))
        if maps.has_times:
            write_table(self.profiles, summary.profiles(maps, about["classes"]))
        if maps.has_frequencies:
            write_table(self.bands, summary.bands(maps, about["classes"], about["beats"]))
        write_json(self.index, about)

    def read(self) -> tuple[Maps, dict[str, Any]]:
        about = read_json(self.index)
        return Maps.load(self.maps), about

    def summary(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """What is explained, and for each class its checks and its band."""
        maps, about = self.read()
        table = summary.checks(maps, about["classes"])
        if maps.has_frequencies:
            table = table.merge(summary.bands(maps, about["classes"], about["beats"]))
        return about, table.to_dict("records")


def file_name(name: str) -> str:
    """Safe on any file system, and different for different names."""
    if re.fullmatch(r"[A-Za-z0-9][\w-]{0,60}", name, re.ASCII):
        return name
    readable = re.sub(r"[^A-Za-z0-9]+", "_", name)[:40].strip("_")
    return f"{readable}_{sha256(name.encode()).hexdigest()[:6]}"
