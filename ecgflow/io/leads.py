"""The names of leads, and telling them from those of other signals."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from ecgflow.errors import EcgflowError, abridged, warn

_LEAD_WORD = "lead|ableitung|d[eé]rivation|derivaci[oó]n|derivazione|afleiding"
_STANDARD = re.compile(r"(ml)?i{1,3}|av[rlf]|v[1-9]?r?|v[xyz]|mcl[1-6]?|c[mcs][1-6]")
_LIMB_NUMBER = re.compile(rf"(?:{_LEAD_WORD}|d|(ml))([123]|i{{1,3}})")
# Files often give these signals the unit mV, so the unit alone does not identify an ECG.
_OTHER_SIGNALS = re.compile(
    r"(?<![a-z])(pleth|ppg|resp|flow|airflow|nasal|abd|thor|chest$|spo2|sao2|co2|temp|eeg|emg|eog"
    r"|pcg|eda|gsr|acc|gyr|rsp|snor|(abp|art|bp|pap|cvp|icp|pulse|[lr]oc|chin|leg)(?![a-z]))"
    r"|^(fp[12z]|[fcpo]z|[fpo][1-4]|c[34]\W[am][12])(?![a-z\d])"
)
# What is noted beside a signal, even under a name such as ECG_Quality.
_NOTES = re.compile(
    r"(?<![a-z])(hr|rr|bpm|rate|quality|status|r?peaks?|labels?|annotations?|markers?|events?|flags?"
    r"|battery|index|counter|id|class|target)(?![a-z])"
)


@lru_cache(maxsize=4096)
def lead_key(name: str) -> str:
    """The same for II, Lead II, lead_2, DII and ECG II. ECG1 is a channel, not lead I."""
    key = re.sub(r"[\W_]+", "", name.casefold()) or name
    bare = re.sub(r"^(mdc)?e[ck]g|e[ck]g$", "", key)
    if limb := _LIMB_NUMBER.fullmatch(bare):
        return (limb[1] or "") + ("i" * int(limb[2]) if limb[2].isdigit() else limb[2])
    bare = re.sub(f"^({_LEAD_WORD})", "", bare)
    return bare if _STANDARD.fullmatch(bare) else key.replace("ekg", "ecg")


def _is_standard(name: str) -> bool:
    return bool(_STANDARD.fullmatch(lead_key(name)))


def names_an_ecg(name: str) -> bool:
    is_lead = (
        _is_standard(name)
        or re.match(_LEAD_WORD, key := lead_key(name))
        or re.search("ecg|^exg", key)
    )
    return bool(is_lead) and not names_a_note(name)


def names_a_note(name: str) -> bool:
    return bool(_NOTES.search(name.casefold()))


def names_something_else(name: str) -> bool:
    patterns = (_OTHER_SIGNALS, _NOTES)
    return not names_an_ecg(name) and any(each.search(name.casefold()) for each in patterns)


def distinct_names(names: Sequence[str | None]) -> list[str]:
    """Names that can select a lead: ECG, ECG becomes ECG, ECG#2."""
    seen: Counter[str] = Counter()
    distinct = []
    for position, given in enumerate(names, 1):
        name = (given or "").strip() or f"signal{position}"
        seen[name.casefold()] += 1
        count = seen[name.casefold()]
        distinct.append(name if count == 1 else f"{name}#{count}")
    return distinct


def with_given_names(
    stated: Sequence[str | None],
    given: Sequence[str] | None,
    record: object,
    signals: Sequence[int] = (),
) -> list[str]:
    """Given names replace those like ch1 or ECG. A file that names a standard lead is believed.

    Where all are named as other signals, those in `signals` are renamed.
    """
    names = distinct_names(stated)
    if given is None:
        return names
    rows = [row for row, name in enumerate(names) if not names_something_else(name)]
    if not set(rows) & set(signals):
        rows = [row for row in signals if not names_a_note(names[row])] or rows
    own = [names[row] for row in rows]
    if any(map(_is_standard, own)):
        if list(map(lead_key, own)) != list(map(lead_key, given)):
            # Without the file's name, so that a folder of such files warns once.
            warn(
                f"The lead names {abridged(given, 24)} are not used for a file that names its "
                f"leads {abridged(own, 24)}."
            )
        return names
    if len(given) != len(rows):
        listing = f" ({abridged(own, 24)})" * any(stated)
        raise EcgflowError(
            f"{record} has {len(rows)} channel(s) to name{listing}, but --lead-names gives "
            f"{len(given)}."
        )
    renamed = dict(zip(rows, given, strict=True))
    return distinct_names([renamed.get(row, name) for row, name in enumerate(stated)])


def is_same_lead(one: str, other: str) -> bool:
    return bool(_matches(one, [other]))


def main_lead(present: Sequence[str]) -> int:
    """The position of lead II, on which rhythm is usually read, or else of the first lead."""
    return next(iter(_matches("MLII", present)), 0)


def lead_groups(present: Sequence[str], setting: str | Sequence[str]) -> list[list[int]]:
    """The rows that make up each signal under data.leads. Named leads are chosen already.

    Each pair joins the first half of the leads with the second, which of twelve is a limb lead
    with a chest lead. The main lead's pair comes first. An odd one out joins the main lead.
    """
    rows, main = list(range(len(present))), main_lead(present)
    if setting == "each":
        return [[row] for row in rows]
    if setting != "pairs":
        return [[main] if setting == "main" else rows]
    rows.insert(0, rows.pop(main))
    half = (len(rows) + 1) // 2
    return [list(pair) for pair in zip(rows[:half], [*rows[half:], main], strict=False)]


def find_leads(wanted: str | Sequence[str], present: Sequence[str], record: object) -> list[int]:
    """The position of each wanted lead, ignoring case and through the usual aliases."""
    names = [wanted] if isinstance(wanted, str) else wanted
    listing = f"Its ECG leads are: {abridged(present, 24)}."
    if not names:
        raise EcgflowError(f"Name at least one lead of {record}. {listing}")
    if not any(map(_is_standard, present)):
        listing += " If you know which leads these are, give --lead-names."
    found = [_matches(name, present) for name in names]
    if absent := [repr(name) for name, rows in zip(names, found, strict=True) if not rows]:
        raise EcgflowError(f"{record} has no ECG lead {', '.join(absent)}. {listing}")
    for name, rows in zip(names, found, strict=True):
        if len(rows) > 1:
            options = " or ".join(present[row] for row in rows)
            raise EcgflowError(f"In {record}, {name!r} could be {options}. Name one in full.")
    return [rows[0] for rows in found]


def _matches(name: str, present: Sequence[str]) -> list[int]:
    """The closest kind of match. Lead II and its modified form, on the chest, stand in last."""
    keys, key = [lead_key(each) for each in present], lead_key(name)
    stand_in = {"ii": "mlii", "mlii": "ii"}.get(key)
    return (
        [row for row, each in enumerate(present) if each.casefold() == name.strip().casefold()][:1]
        or [row for row, each in enumerate(keys) if each == key]
        or [row for row, each in enumerate(keys) if each == stand_in]
    )
