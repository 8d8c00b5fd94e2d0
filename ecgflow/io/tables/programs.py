"""The preambles of common laboratory programs, put into the plain form of a table's."""

import json
import re
from contextlib import suppress

from ecgflow.io.tables import cells

_Plain = tuple[int, list[str]]  # The preamble's length in lines, and what stands for it.


def with_plain_preamble(lines: list[str]) -> list[str]:
    """Every line keeps its number."""
    for rewrite in (_labchart, _acqknowledge, _opensignals):
        # What only looks like one of these is read as any other table.
        with suppress(LookupError, ValueError, TypeError, AttributeError, StopIteration):
            length, plain = rewrite(lines[:200])
            if len(plain) <= length:
                return [""] * (length - len(plain)) + plain + lines[length:]
    return lines


def _labchart(lines: list[str]) -> _Plain:
    length = next(n for n, line in enumerate(lines) if not re.match(r"\w+=", line))
    pairs = (line.partition("=") for line in lines[:length])
    facts = {key: values.strip().split("\t") for key, _, values in pairs}
    names = facts["ChannelTitle"]
    # A channel without a unit of its own is in that of its range.
    ranges = [text.split()[-1] for text in facts.get("Range", ["mV"] * len(names))]
    units = zip(facts.get("UnitName", ranges), ranges, strict=True)
    header = [
        f"{name} ({of_range if unit == '*' else unit})"
        for name, (unit, of_range) in zip(names, units, strict=True)
    ]
    before = len(lines[length].partition("#")[0].strip().split("\t")) - len(names)
    interval = f"Sample interval: {facts['Interval'][0]}"
    return length, [interval, "\t".join(["time"] * before + header)]


def _acqknowledge(lines: list[str]) -> _Plain:
    """BIOPAC lists each channel's name and unit, and counts its samples below the header."""
    at = next(n for n, line in enumerate(lines[1:], 1) if "sec/sample" in lines[n - 1])
    count = int(lines[at].partition(" channel")[0])
    listed = [line.strip(" ,\t").replace(",", " ") for line in lines[at + 1 : at + 1 + 2 * count]]
    header = lines[length := at + 1 + 2 * count]
    delimiter = "\t" if "\t" in header else ","
    before = [f"time ({cell})" for cell in cells.split(header, delimiter) if cell][:-count]
    names = [f"{name} ({unit})" for name, unit in zip(listed[::2], listed[1::2], strict=True)]
    has_counts = re.fullmatch(r"([\s,]*\d{2,}( samples)?\b)+[\s,]*", lines[length + 1])
    interval = f"Sample interval: {lines[at - 1].partition('/')[0]}"
    return length + 1 + bool(has_counts), [interval, delimiter.join(before + names)]


def _opensignals(lines: list[str]) -> _Plain:
    length = lines.index("# EndOfHeader") + 1
    names, rates = [], []
    for device in json.loads(lines[1].removeprefix("#")).values():
        sensor_of = dict(zip(device["label"], device["sensor"], strict=True))
        names += [f"{sensor_of[c]} (adu)" if c in sensor_of else "status" for c in device["column"]]
        rates.append(device["sampling rate"])
    return length, [f"Sampling rate: {rates[0]}", "\t".join(names)]
