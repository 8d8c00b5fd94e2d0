"""report.html, for a run, a cross-validation or a sweep."""

import base64
import logging
import re
from dataclasses import replace
from pathlib import Path

import jinja2

from ecgflow.errors import warn
from ecgflow.explain.examples import Maps
from ecgflow.explain.folder import ExplanationFolder
from ecgflow.report import (
    class_sections,
    event_sections,
    regression_sections,
    score_sections,
    wording,
)
from ecgflow.report.blocks import Cautions, Code, Gallery, Link, Page, Section, Table
from ecgflow.report.cautions import cautions
from ecgflow.report.source import Source
from ecgflow.report.sweep_page import SweepSummary
from ecgflow.runs.folder import SWEEP_INDEX, RunFolder
from ecgflow.utils.files import write_text
from ecgflow.utils.text import read_text

_log = logging.getLogger(__name__)

_FIGURE_OF_A_SERIES = re.compile(
    r"((error|cells)-\d+|(confusion|roc|pr)-\w+|(scatter|bland-altman)-[\w-]+)\.(png|pdf)"
)
_SECTIONS = {
    "classification": class_sections.sections,
    "regression": regression_sections.sections,
    "segmentation": event_sections.sections,
}


def write_report(folder: Path) -> Path:
    target = RunFolder(folder)
    _log.info("Writing %s", target.report)
    is_sweep = (target.path / SWEEP_INDEX).is_file()
    page = _sweep_page(target.path) if is_sweep else _page(Source(target.path))
    write_text(target.report, _html(page))
    _remove_outdated_figures(target.figures, page)
    return target.report


def runs_shown(folder: Path) -> list[RunFolder]:
    """Those whose errors the page shows. It shows the features of the first."""
    if not (folder / SWEEP_INDEX).is_file():
        return Source(folder).runs
    return chosen.source.runs if (chosen := SweepSummary(folder).chosen) else []


def _page(source: Source) -> Page:
    metrics, run = source.metrics, source.descriptions[0]
    model = f"the network {run.backbone}" if run.backbone else "the input"
    scored = model if source.head == source.network else f"the {source.head} head on {model}"
    lead = [
        f"Scores of {scored}.",
        wording.what_was_tested(metrics),
        wording.how_it_was_split(metrics),
    ]
    lead += source.task.notes
    if source.is_crossval:
        lead.append(wording.what_is_pooled(metrics))
        pool_explanations(source)
    return Page(
        title=source.folder.path.resolve().name,
        kind="cross-validation" if source.is_crossval else "run",
        headlines=score_sections.headlines(source),
        lead=lead,
        split=score_sections.split_table(source),
        cautions=cautions(source),
        sections=[
            score_sections.training(source),
            *_SECTIONS[source.task.kind](source),
            _config(source),
        ],
    )


def _sweep_page(folder: Path) -> Page:
    sweep = SweepSummary(folder)
    page = _page(sweep.chosen.source) if sweep.chosen else Page("", "", [], [], [])
    return replace(
        page,
        title=folder.resolve().name,
        kind="sweep",
        lead=[sweep.lead(), *page.lead],
        cautions=sweep.cautions(),
        sections=[sweep.section(), *page.sections],
    )


def pool_explanations(source: Source) -> None:
    """Together, the folds' maps cover more subjects, and several networks."""
    names = {
        each.path.relative_to(run.explain)
        for run in [source.folder, *source.runs]
        for each in ExplanationFolder.all_in(run.explain)
    }
    for name in sorted(names):
        pooled = ExplanationFolder(source.folder.explain / name)
        folds = [ExplanationFolder(run.explain / name) for run in source.runs]
        if not (found := [fold.read() for fold in folds if fold.index.is_file()]):
            pooled.index.unlink()
            continue
        first = found[0][1]
        alike = [maps for maps, about in found if about["explainer"] == first["explainer"]]
        if len(alike) < len(folds):
            warn(f"Only {len(alike)} of {len(folds)} runs have {first['explainer']} maps to pool.")
        pooled.write(Maps.joined(alike), first | {"pooled": {"runs": len(alike), "of": len(folds)}})


def _config(source: Source) -> Section:
    first, versions = source.runs[0], source.descriptions[0].versions
    title = f"config.yaml of {first.path.name}" if source.is_crossval else "config.yaml"
    return Section(
        "Config",
        [
            "`ecgflow fit --config` on the run's config.yaml repeats the run. This copy has "
            "paths without their folders.",
            Code(read_text(first.config), title),
            Table(["package", "version"], [*versions.items()], 2, "Versions"),
        ],
    )


def _remove_outdated_figures(folder: Path, page: Page) -> None:
    """A sweep that has grown may show another cell, with other heads and fewer errors."""
    blocks = (block for section in page.sections for block in section.blocks)
    drawn = {plot.name for block in blocks if isinstance(block, Gallery) for plot in block.plots}
    for file in folder.glob("*"):
        if _FIGURE_OF_A_SERIES.fullmatch(file.name) and file.stem not in drawn:
            file.unlink()


def _html(page: Page) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: wording.without_folders(value) if type(value) is str else value,
    )
    environment.filters["embedded"] = lambda plot, to: base64.b64encode(plot.save(to)).decode()
    for kind in (Table, Gallery, Link, Cautions):
        environment.tests[kind.__name__.lower()] = lambda value, kind=kind: isinstance(value, kind)
    return environment.get_template("page.html.jinja").render(page=page)
