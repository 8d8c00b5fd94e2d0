"""report.html of one recording: a single file that asks no network for anything."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ecgflow.analysis.corrections import FORMAT, KIND, LABELS, NO_BEAT
from ecgflow.analysis.result import Result
from ecgflow.report.recording import charts, embedding, phrases, strips

_HERE = Path(__file__).parent
_SCRIPTS = ("data.js", "strips.js", "edits.js", "review.js", "page.js")
_LEADS_SHOWN = 2  # Of three, all are shown.
_BROWSED = 96  # Strips at even steps, where the page cannot hold the whole signal.


def page_of(result: Result) -> str:
    summary, stream = result.summary, result.findings.stream
    whole, findings = strips.whole_recording(result), strips.findings(result)
    members, drawn = strips.shown_members(result), charts.charts(result)
    count = len(stream.leads)
    shown = range(count if count == 3 else min(count, _LEADS_SHOWN))
    stream = stream if whole else stream.only(shown)
    starts = [strip.start_s for each in findings for strip in each.drawn + each.listed]
    starts += np.linspace(0, summary["duration_s"] - strips.ROW_S, _BROWSED).tolist()
    times = result.findings.samples[[row for own in members for row in own]] / stream.fs
    firsts = (times - strips.REVIEW_S / 2).clip(0, max(0, summary["duration_s"] - strips.REVIEW_S))
    wanted = np.vstack([np.c_[starts] + [0, strips.ROW_S], firsts[:, None] + [0, strips.REVIEW_S]])
    data: dict[str, Any] = {
        "header": {"kind": KIND, "format": FORMAT, **vars(result.subject)},
        "groupsId": hashlib.sha256(result.groups.of_beat.astype("u1").tobytes()).hexdigest(),
        "fs": stream.fs,
        "durationS": summary["duration_s"],
        "clockS": phrases.offset_s(summary) if summary["start"] else None,
        "rowS": strips.ROW_S,
        "reviewS": strips.REVIEW_S,
        "labels": ["", *LABELS],
        "members": members,
        "unreadable": result.timeline.unreadable.round(3).tolist(),
        "leadsShown": list(shown),
        "signal": embedding.packed_signal(stream, wanted),
        "beats": embedding.packed_beats(result),
        "charts": drawn,
    }
    page = _template().render(
        summary=summary,
        phrases=phrases,
        whole=whole,
        findings=findings,
        holds_all=embedding.holds_all(stream),
        high_pass_hz=embedding.HIGH_PASS_HZ,
        labels=phrases.NAMES | {NO_BEAT: "No beat"},
        colours=charts.COLOURS,
        data=data,
        style=_text("page.css"),
        library=charts.bokeh_script() if drawn else "",
        script="\n".join(map(_text, _SCRIPTS)),
    )
    return page.encode(errors="backslashreplace").decode()


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    # Jinja would sort the keys, and Bokeh needs its own order.
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.from_string(_text("page.html.jinja"))


def _text(name: str) -> str:
    return (_HERE / name).read_text("utf-8")
