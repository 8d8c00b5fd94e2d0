"""Which stretches of a recording its report shows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ecgflow.analysis.episodes import KINDS
from ecgflow.analysis.result import Result
from ecgflow.report.recording.phrases import NAMES, duration, moment

ROW_S, REVIEW_S = 10.0, 7.0  # What fits the page at 25 mm/s.
WHOLE_S = 60.5  # A recording up to this length is shown whole, in every lead.
_DRAWN, _LISTED = 2, 12  # Episodes of each kind.
_LEAD_IN_S = 3.0
_MEMBERS, _LEADS_A_SHEET = 12, 6


class Strip(NamedTuple):
    title: str
    caption: str
    start_s: float
    marked: tuple[float, float] | None = None  # The finding within it.
    leads: list[int] | None = None  # By default the two that are best to look at.
    limits: list[float] | None = None  # Of waves, which get a line each.


class Finding(NamedTuple):
    """One kind, with its most notable episodes. The first few are drawn, and the rest listed."""

    kind: str
    title: str
    drawn: list[Strip]
    listed: list[Strip]


def whole_recording(result: Result) -> list[Strip]:
    if (duration_s := result.timeline.duration_s) > WHOLE_S:
        return []
    starts = np.arange(0, max(duration_s - 0.5, 0.1), ROW_S).tolist()
    rows = np.argsort(result.findings.stream.numbers)
    sheets = np.array_split(rows, -(-len(rows) // _LEADS_A_SHEET))
    return [Strip("", "", start, leads=own.tolist()) for start in starts for own in sheets]


def findings(result: Result) -> list[Finding]:
    if not result.timeline.readable_s:
        return []
    found = [] if result.timeline.duration_s <= WHOLE_S else _rates(result) + _single_beats(result)
    found += _usual_beat(result)
    for kind, title in KINDS.items():
        own = result.episodes[result.episodes["kind"] == kind]
        if len(own):
            strips = [_of_episode(result, *each) for each in _notable(own)]
            drawn = (
                0
                if result.timeline.duration_s <= ROW_S + 0.5
                else _DRAWN - (kind[:3] in "v_b v_t v_c")
            )
            found.append(Finding(kind, f"{title} ({len(own):,})", strips[:drawn], strips[drawn:]))
    return found


def shown_members(result: Result) -> list[list[int]]:
    """For each group its exemplar, and then beats from the most typical to the strangest."""
    groups, members = result.groups, []
    for group, exemplar in enumerate(groups.exemplars.tolist()):
        rows = np.flatnonzero(groups.of_beat == group)
        rows = rows[np.argsort(groups.strangeness[rows], kind="stable")]
        spread = rows[np.linspace(0, len(rows) - 1, _MEMBERS).astype(int)].tolist()
        members.append(list(dict.fromkeys([exemplar, *spread])))
    return members


def _around(result: Result, time_s: float, before_s: float = ROW_S / 2) -> float:
    return float(max(0, min(time_s - before_s, result.timeline.duration_s - ROW_S)))


def _rates(result: Result) -> list[Finding]:
    summary, strips = result.summary, []
    for key, title in (("min", "Lowest rate"), ("max", "Highest rate")):
        if (time_s := summary[f"{key}_hr_at_s"]) is not None:
            caption = f"{summary[f'{key}_hr_bpm']:.0f} bpm at {moment(summary, time_s)}"
            strips.append(Strip(title, caption, _around(result, time_s)))
    return [Finding("rate", "Heart rate", strips, [])] if strips else []


def _usual_beat(result: Result) -> list[Finding]:
    """The summary's PR, QRS and QT, laid on the beat that is nearest to them."""
    summary, usual = result.summary, result.summary["usual_beat"]
    if (onset := usual["example_s"]) is None:
        return []
    spans = {"PR": -1, "QRS": 1, "QT": 1}
    known = {name: ms for name in spans if (ms := summary[f"{name.lower()}_ms"]) is not None}
    caption = ", ".join(f"{name} {ms:.0f} ms" for name, ms in known.items())
    limits = [onset, *(onset + spans[name] * ms / 1000 for name, ms in known.items())]
    caption += f" in lead {usual['lead']}. The lines mark them."
    return [
        Finding(
            "usual", "Usual beat", [Strip("", caption, _around(result, onset), limits=limits)], []
        )
    ]


def _single_beats(result: Result) -> list[Finding]:
    """The exemplar of each class's largest group, or a beat that a person gave the class."""
    beats, strips = result.beats, []
    for label, name in NAMES.items():
        if len(own := beats[beats["predicted"] == label]):
            group = own[own["cluster"] == own["cluster"].mode()[0]]
            time_s = group["time_s"].iloc[group["exemplar"].argmax()]
            caption = (
                f"one of {len(own):,}, " * (len(own) > 1) + f"at {moment(result.summary, time_s)}"
            )
            marked = (time_s - 0.2, time_s + 0.3)
            strips.append(Strip(f"{name} beat", caption, _around(result, time_s), marked))
    return [Finding("beat", "Typical beats", strips, [])] if strips else []


def _notable(own: pd.DataFrame) -> list[tuple[str, pd.Series]]:
    """The longest, the one with the most extreme rate, and then the next longest."""
    kind = own["kind"].iloc[0]
    by_length = own.sort_values(
        "beats" if kind[1] == "_" else "duration_s", ascending=False, kind="stable"
    )
    chosen = {by_length.index[0]: "Longest" if len(own) > 1 and kind != "v_couplet" else ""}
    if (
        kind in ("af", "v_run", "s_run", "tachycardia", "bradycardia")
        and own["mean_hr_bpm"].notna().any()
    ):
        is_slow = kind == "bradycardia"
        row = own["mean_hr_bpm"].idxmin() if is_slow else own["mean_hr_bpm"].idxmax()
        chosen.setdefault(row, "Slowest" if is_slow else "Fastest")
    for row in by_length.index[:_LISTED]:
        chosen.setdefault(row, "")
    return [(title, own.loc[row]) for row, title in chosen.items()][:_LISTED]


def _of_episode(result: Result, title: str, episode: pd.Series) -> Strip:
    start, end, kind = episode["start_s"], episode["end_s"], episode["kind"]
    facts = [f"{end - start:.2f} s" if kind == "pause" else duration(end - start)]
    if kind[1] == "_":
        facts.insert(0, f"{episode['beats']} beats")
    if kind not in ("pause", "noise") and pd.notna(episode["mean_hr_bpm"]):
        facts.append(f"{episode['mean_hr_bpm']:.0f} bpm")
    caption = f"{', '.join(facts)}, from {moment(result.summary, start)}"
    # Fibrillation's limits are known only roughly, so its middle says more than its start.
    if end - start < ROW_S - 1 or kind in ("af", "bradycardia", "tachycardia"):
        first = _around(result, (start + end) / 2)
    else:
        first = _around(result, start, _LEAD_IN_S)
    margin = 0.15 * (kind[1] == "_")
    return Strip(title, caption, first, (start - margin, end + 2 * margin))
