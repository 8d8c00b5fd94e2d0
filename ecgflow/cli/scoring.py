"""The command that scores annotations against annotations."""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

from ecgflow.cli.layout import paragraphs, table
from ecgflow.errors import abridged
from ecgflow.utils.numbers import number

_OPTIONS = ("start_s", "end_s", "mapping", "fs", "reference_annotator", "test_annotator")
_SHARES = ("sensitivity", "precision", "f1")
_OF_EACH_RECORD = ("QRS", "S", "V", "AF duration")


def add_flags(parser: ArgumentParser) -> None:
    flag = parser.add_argument
    forms = "a WFDB annotation file, a table, an EDF+ file, the CSV of predict, or a folder"
    flag("reference", metavar="REFERENCE", help=f"the true annotations: {forms}")
    flag("test", metavar="TEST", help="those to be scored, in any of the same forms")
    flag("--start", dest="start_s", type=float, metavar="S", help="default: 300, as in EC57")
    flag("--end", dest="end_s", type=float, metavar="S", help="default: each recording's end")
    escapes = "de-chazal counts atrial and junctional escape beats as N (default: ec57, as S)"
    flag("--mapping", choices=["ec57", "de-chazal"], default="ec57", help=escapes)
    flag("--fs", type=float, metavar="HZ", help="the sampling rate, where neither side states it")
    for side, ending in {"reference": "atr", "test": "ecgflow"}.items():
        text = f"the ending of the {side}'s files in a folder (default: {ending})"
        flag(f"--{side}-annotator", metavar="EXT", default=ending, help=text)
    flag("--json", action="store_true", help="print all figures as JSON, for each recording too")


def score(arguments: Namespace) -> None:
    from ecgflow.workflows.score import score

    options = {key: getattr(arguments, key) for key in _OPTIONS}
    result = score(arguments.reference, arguments.test, **options)
    text = json.dumps(result, indent=2, ensure_ascii=False) if arguments.json else _summary(result)
    print(text, file=arguments.stdout)


def _summary(result: dict[str, Any]) -> str:
    records = result["records"]
    starts = " or ".join(sorted({f"{each['start_s']:g} s" for each in records.values()}))
    notes = [
        f"{len(records)} recording(s), from {starts} on, with the mapping {result['mapping']}."
    ]
    if len(records) == 1:
        (only,) = records.values()
        return paragraphs(notes, _scores(only["scores"], {}), _confusion(only, result["classes"]))
    if paced := [name for name, each in records.items() if each["paced"]]:
        notes.append(f"As in EC57, the totals leave out the paced ones: {abridged(paced)}.")
    keys = [key for key in _OF_EACH_RECORD if any(key in r["scores"] for r in records.values())]
    rows = [
        [name, *(number(each["scores"].get(key, {}).get("f1")) for key in keys)]
        for name, each in records.items()
    ]
    each_record = table([["record", *(f"F1 {key}" for key in keys)], *rows], 1)
    return paragraphs(notes, each_record, _scores(result["pooled"], result["mean"]))


def _scores(pooled: dict[str, Any], means: dict[str, Any]) -> list[str]:
    names = ["sensitivity", "precision", "F1"]
    rows = [["", "reference", "test", *names, *(f"mean {name}" for name in names if means)]]
    for name, own in pooled.items():
        if own["reference"] or own["test"] or name in _OF_EACH_RECORD:
            counts = (
                f"{own[key]:,.0f}" + " s" * ("duration" in name) for key in ("reference", "test")
            )
            shares = (each[key] for each in (own, means.get(name)) if each for key in _SHARES)
            rows.append([name, *counts, *map(number, shares)])
    return table(rows, 1) if rows[1:] else []


def _confusion(record: dict[str, Any], classes: list[str]) -> list[str]:
    if not record["confusion"]:
        return []
    rows = ([name, *map(str, row)] for name, row in zip(classes, record["confusion"], strict=True))
    return table([["reference \\ test", *classes], *rows], 1)
