"""How every figure looks, and how it is saved."""

import io
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ecgflow.utils.files import atomic

# Inches: one column of a two-column paper, and both.
COLUMN, PAGE = 3.4, 7.0
INK, GREY = "#1f2933", "#8a939c"
_DPI = 200
_ECG_BOX, _MOST_GRID_LINES = (0.2, 0.5), 130  # Seconds and mV.
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_OTHER_SCRIPTS = ("Noto Sans CJK JP", "Noto Sans", "Arial Unicode MS", "Microsoft YaHei")
_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # A class may be called $x$.
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 7,
    "lines.linewidth": 1.2,
    "pdf.fonttype": 42,  # Publishers refuse Type 3.
}


@dataclass(frozen=True)
class Plot:
    name: str  # Of its files.
    caption: str
    draw: Callable[[], Figure]
    wide: bool = False

    def save(self, folder: Path) -> bytes:
        """Write it as PDF and PNG, and return the PNG."""
        with _style():
            figure, png = self.draw(), io.BytesIO()
            figure.savefig(png, format="png", dpi=_DPI)
            figure.set_layout_engine("none")  # It is laid out, and that is the slow part.
            with atomic(folder / f"{self.name}.pdf") as scratch:
                figure.savefig(scratch, dpi=300, metadata={"CreationDate": None})
        with atomic(folder / f"{self.name}.png") as scratch:
            scratch.write_bytes(png.getvalue())
        return png.getvalue()


def save_figure(draw: Callable[[], Figure], path: Path) -> None:
    """In the format of the path's ending."""
    with _style(), atomic(path) as scratch:
        draw().savefig(scratch, dpi=_DPI)


def _style() -> AbstractContextManager[None]:
    installed = font_manager.get_font_names()
    fonts = ["DejaVu Sans", *(name for name in _OTHER_SCRIPTS if name in installed)]
    return matplotlib.style.context(["default", _STYLE, {"font.family": fonts}])


def new_figure(height: float, width: float = COLUMN) -> Figure:
    """Apart from pyplot, so that it needs no display and never opens in a notebook."""
    return Figure((width, height), layout="constrained")


def one_panel(height: float = 2.7, width: float = COLUMN, **labels: Any) -> tuple[Figure, Axes]:
    figure = new_figure(height, width)
    return figure, figure.add_subplot(**labels)


def ecg_grid(axes: Axes) -> None:
    """ECG paper behind a trace in seconds and mV: boxes of 0.2 s and 0.5 mV, each of five by five.

    Lines that would be too close to tell apart are left out.
    """
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    ways: Any = (axes.vlines, axes.get_xaxis_transform()), (axes.hlines, axes.get_yaxis_transform())
    for parts, shade in ((5, "#fbe9e7"), (1, "#f3c1bb")):
        places = [
            box / parts * np.arange(low * parts // box + 1, high * parts // box + 1)
            for (low, high), box in zip(limits.values(), _ECG_BOX, strict=True)
            if (high - low) * parts / box <= _MOST_GRID_LINES
        ]
        for at, (draw, across) in zip(places, ways, strict=True) if places[1:] else ():
            draw(at, 0, 1, transform=across, colors=shade, linewidth=0.4, zorder=0.5)
    axes.set(**limits)


def colour(number: int) -> Any:
    if number < len(_COLOURS):
        return _COLOURS[number]
    return matplotlib.colormaps["tab20b"]((number - len(_COLOURS)) * 3 % 20)


def short(name: str, most: int = 24) -> str:
    """On one line, and with both ends, since names often differ only in the last characters."""
    name = " ".join(name.split())
    half = most // 2
    return name if len(name) <= most else f"{name[: half - 1]}\N{HORIZONTAL ELLIPSIS}{name[-half:]}"


def colour_legend(figure: Figure, names: Sequence[str], marker: str | None = None) -> None:
    """Below the panel, where it covers nothing."""
    labels = [short(name, 34) for name in names[:24]]
    style: dict[str, Any] = {"marker": marker, "linestyle": ""} if marker else {}
    handles = [Line2D([], [], color=colour(number), **style) for number in range(len(labels))]
    room = figure.get_figwidth() * 16
    columns = max(1, int(room // (max(map(len, labels)) + 7)))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=1.2)
