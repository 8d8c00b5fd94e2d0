"""A summary in words, for the page and the terminal."""

from collections.abc import Mapping
from datetime import datetime, time
from typing import Any, NamedTuple

from ecgflow.analysis.clock import since_midnight

Summary = Mapping[str, Any]

NOT_A_DIAGNOSIS = "Found by research software. This is not a diagnosis."
NAMES = {"N": "Normal", "S": "Supraventricular", "V": "Ventricular", "F": "Fusion", "Q": "Paced"}
_DAY_S = 86400
_UNKNOWN = "not measured"
_NOTHING = {
    "Rhythm": "no fibrillation, pause, bradycardia or tachycardia",
    "Beats": "none",
    "Ectopic patterns": "none",
}


class Line(NamedTuple):
    name: str
    value: str
    remark: str = ""


def duration(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {rest} s".removesuffix(" 0 s")
    return "{} h {} min".format(*divmod(round(seconds / 60), 60)).removesuffix(" 0 min")


def share(value: float) -> str:
    """What is there never rounds to nothing, nor what is not all to all."""
    return "<0.1%" if 0 < value < 0.001 else ">99.9%" if 0.999 < value < 1 else f"{value:.1%}"


def offset_s(summary: Summary) -> float:
    """From the midnight before the recording's start, or 0 if that is not known."""
    start = summary["start"]
    return since_midnight(start and (datetime if "T" in start else time).fromisoformat(start))


def moment(summary: Summary, seconds: float) -> str:
    """The time of day, or else the time since the start. strips.js writes it alike."""
    day, rest = divmod(int(offset_s(summary) + seconds + 1e-6), _DAY_S)
    hours, minutes = divmod(rest // 60, 60)
    if summary["start"]:
        return f"{hours:02}:{minutes:02}:{rest % 60:02}" + f" (day {day + 1})" * (day > 0)
    return f"{24 * day + hours}:{minutes:02}:{rest % 60:02}"


def about(summary: Summary) -> str:
    leads = summary["leads"]
    text = f"{duration(summary['duration_s'])} of {', '.join(leads)} at {summary['fs']:g} Hz"
    start = summary["start"]
    return f"{text}, from {start.replace('T', ' ').replace('.000', '')}" if start else text


def sections(summary: Summary) -> dict[str, list[Line]]:
    episodes, rules = summary["episodes"], summary["definitions"]

    def line(name: str, key: str, form: str, remark: str = "") -> Line:
        if summary[key] is None:
            return Line(name, _UNKNOWN, summary["not_measured"][key])
        return Line(name, form.format(summary[key]), remark)

    def at(key: str) -> str:
        return "" if summary[key] is None else f"at {moment(summary, summary[key])}"

    def counted(name: str, kind: str, remark: str = "") -> Line:
        return Line(name, _UNKNOWN if episodes[kind] is None else f"{episodes[kind]:,}", remark)

    def beats(name: str) -> Line:
        if (count := summary["counts"][name]) is None:
            return Line(
                f"{NAMES[name]} ({name})", _UNKNOWN, summary["not_measured"][f"counts.{name}"]
            )
        return Line(
            f"{NAMES[name]} ({name})",
            f"{count:,}",
            share(count / summary["beats"]) if count else "",
        )

    af = line("Atrial fibrillation", "af_burden", "none")
    if summary["af_burden"]:
        remark = f"{duration(summary['af_s'])} in {_count(episodes['af'], 'episode')}"
        af = Line(af.name, share(summary["af_burden"]), remark)
    usual = summary["usual_beat"]
    return {
        "Heart rate": [
            line("Mean", "mean_hr_bpm", "{:.0f} bpm"),
            line("Lowest", "min_hr_bpm", "{:.0f} bpm", at("min_hr_at_s")),
            line("Highest", "max_hr_bpm", "{:.0f} bpm", at("max_hr_at_s")),
            line("Longest interval", "longest_rr_s", "{:.2f} s", at("longest_rr_at_s")),
        ],
        "Rhythm": [
            af,
            counted("Pauses", "pause", f"{rules['pause_s']:g} s or more"),
            counted("Bradycardias", "bradycardia", f"under {rules['slow_bpm']:g} bpm"),
            counted("Tachycardias", "tachycardia", f"over {rules['fast_bpm']:g} bpm"),
        ],
        "Beats": [beats(name) for name in NAMES],
        "Ectopic patterns": [
            counted("V runs", "v_run", f"{rules['v_run_beats']} beats or more"),
            counted("V couplets", "v_couplet"),
            counted("V bigeminy", "v_bigeminy"),
            counted("V trigeminy", "v_trigeminy"),
            counted("S runs", "s_run", f"{rules['s_run_beats']} beats or more"),
        ],
        "Variability": [
            line("SDNN", "sdnn_ms", "{:.0f} ms"),
            line("RMSSD", "rmssd_ms", "{:.0f} ms"),
            line("pNN50", "pnn50_percent", "{:.1f}%"),
            line("Normal intervals", "nn_intervals", "{:,}"),
        ],
        f"Usual beat, lead {usual['lead']}": [
            line("PR", "pr_ms", "{:.0f} ms"),
            line("QRS", "qrs_ms", "{:.0f} ms", "paced" * (usual["class"] == "Q")),
            line("QT", "qt_ms", "{:.0f} ms"),
            line("QTc", "qtc_ms", "{:.0f} ms", "Fridericia"),
        ],
    }


def readable(summary: Summary) -> str:
    lost_s = summary["duration_s"] - summary["readable_s"]
    if not summary["episodes"]["noise"]:
        return "All of it is readable."
    stretches = _count(summary["episodes"]["noise"], "stretch", "stretches")
    part = share(summary["readable_s"] / summary["duration_s"])
    return f"{part} is readable. Left out: {duration(lost_s)} in {stretches}."


def reviewed(summary: Summary) -> str:
    review = summary["review"]
    if not review["set_by_person"]:
        return "No person has reviewed the beats."
    struck = f", and struck out {review['removed']:,} as no beats" * bool(review["removed"])
    changed = review["changed"]
    return f"A person set {_count(review['set_by_person'], 'label')}: changed {changed:,}{struck}."


def as_text(summary: Summary) -> str:
    """For a terminal: a line for each section, without the findings that did not occur."""
    head = f"{summary['record']}: {about(summary)}."
    if summary["status"] != "ok":
        return f"{head}\nIt holds no readable ECG, so nothing was measured."
    rows = []
    for title, lines in sections(summary).items():
        said = [
            f"{_short(each.name)} {each.value}" + f" ({each.remark})" * each.remark.endswith("%")
            for each in lines
            if each.value not in ("0", "none") and each.name != "Normal intervals"
        ]
        if all(each.value == _UNKNOWN for each in lines if each.name != "Normal intervals"):
            said = [f"{_UNKNOWN}. {lines[0].remark}"]
        rows.append(f"{title.partition(',')[0]:<18}{', '.join(said) or _NOTHING[title]}")
    return "\n".join(
        [f"{head} {readable(summary)}", "", *rows, "", f"{reviewed(summary)} {NOT_A_DIAGNOSIS}"]
    )


def _short(name: str) -> str:
    if name.endswith(")"):
        return name[-2]
    return name.lower() if name[:2].istitle() and name[1].isalpha() else name


def _count(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"
