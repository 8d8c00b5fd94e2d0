"""Which figures an explanation has."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from ecgflow.explain import figures, summary
from ecgflow.explain.examples import Maps
from ecgflow.explain.folder import ExplanationFolder, file_name
from ecgflow.explain.wording import LOG_ODDS, quantity
from ecgflow.utils.drawing import Plot


def explanation_plots(maps: Maps, about: Mapping[str, Any]) -> tuple[list[Plot], list[Plot]]:
    """Those of all classes together, and those of single windows."""
    classes, overview, windows = about["classes"], [], []
    if maps.has_frequencies:
        table = summary.bands(maps, classes).merge(summary.checks(maps, classes))
        draw = partial(figures.bands, table, maps, classes)
        caption = "Each class's band. The thin line reaches the outer ends of its edges' intervals."
        overview.append(Plot("bands", caption, draw))
    elif about["beats"] and maps.has_times and (maps.fs == maps.fs[0]).all():
        beat_s = maps.signal.shape[-1] // 2 / maps.fs[0]
        draw = partial(figures.around_the_beat, summary.profiles(maps, classes), beat_s)
        overview.append(Plot("waveform", "Each class's mean attribution.", draw, wide=True))

    def plot(name: str, caption: str, group: Maps, row: int) -> Plot:
        options = (about["explainer"], about["masked_shares"], quantity(about))
        return Plot(name, caption, partial(figures.explanation, group, row, *options), True)

    if "recording" in about:
        for row, name in enumerate(maps.explained):
            stem = f"{row + 1}-{file_name(name)}-at-{max(maps.start_s[row], 0):.0f}s"
            windows.append(plot(stem, name, maps.take([row]), 0))
    for name, own in summary.by_class(maps, () if "recording" in about else classes):
        caption = (
            f"{name}. Left: the explained window that the network is surest of. Right: the mean "
            "over all of the class's explained subjects."
        )
        if quantity(about) != LOG_ODDS:
            caption = f"{name}. Left: the window with the highest estimate. Right: the mean of all."
        stem = f"class-{classes.index(name) + 1}-{file_name(name)}"
        windows.append(plot(stem, caption, own, int(own.output.argmax())))
    return overview, windows


def draw_explanation(folder: ExplanationFolder) -> None:
    for plots in explanation_plots(*folder.read()):
        for plot in plots:
            plot.save(folder.figures)
