"""The preambles of common laboratory programs, put into the plain form of a table's."""

import json
import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from ecgflow.io.tables import cells

_EXCEL_EPOCH = datetime(1899, 12, 30)
# An ECG sensor's whole range in mV, which is its supply voltage over its gain.
_ECG_RANGE_MV = {"bitalino": 3300 / 1100, "biosignalsplux": 3000 / 1019}


class _Plain(NamedTuple):
    length: int  # Of the preamble, in lines.
    lines: list[str]  # What stands for it.
    start: datetime | None = None


def with_plain_preamble(lines: list[str]) -> tuple[list[str], datetime | None]:
    """And the recording's start, if such a preamble has it. Every line keeps its number."""
    for rewrite in (_labchart, _acqknowledge, _opensignals):
        # What only looks like one of these is read as any other table.
        with suppress(
            LookupError, ValueError, TypeError, AttributeError, StopIteration, ArithmeticError
        ):
            length, plain, start = rewrite(lines[:200])
            if len(plain) <= length:
                return [""] * (length - len(plain)) + plain + lines[length:], start
    return lines, None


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
    start = None
    if days := facts.get("ExcelDateTime"):
        start = _EXCEL_EPOCH + timedelta(
            milliseconds=round(float(days[0].replace(",", ".")) * 864e5)
        )
    return _Plain(length, [interval, "\t".join(["time"] * before + header)], start)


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
    return _Plain(length + 1 + bool(has_counts), [interval, delimiter.join(before + names)])


def _opensignals(lines: list[str]) -> _Plain:
    length, names, units = lines.index("# EndOfHeader") + 1, [], []
    devices = list(json.loads(lines[1].removeprefix("#")).values())
    for device in sorted(devices, key=lambda each: each.get("position", 0)):
        sensor_of = dict(zip(device["label"], device["sensor"], strict=True))
        # BITalino lists the bits of every column, and the others those of the sensors alone.
        bits_of = dict(zip(device["label"][::-1], device.get("resolution", [])[::-1], strict=False))
        for column in device["column"]:
            sensor = sensor_of.get(column, "status")
            names.append(re.sub("^ECGBIT.*", "ECG", sensor))
            units.append(_sensor_unit(device, sensor, bits_of.get(column)))
    start = None
    with suppress(KeyError, ValueError):
        start = datetime.strptime("{date} {time}".format(**devices[0]), "%Y-%m-%d %H:%M:%S.%f")
    rate = f"Sampling rate: {devices[0]['sampling rate']}"
    return _Plain(length, [rate, "\t".join(names), "\t".join(units)], start)


def _sensor_unit(device: dict[str, Any], sensor: str, bits: int | None) -> str:
    """Counts stay uncalibrated unless both the device and the sensor are known."""
    if not sensor.startswith("ECG"):
        return "adu"
    if device.get("convertedValues"):
        return "mV"
    maker = (
        "bitalino"
        if sensor.startswith("ECGBIT")
        else str(device.get("device", "")).partition("_")[0]
    )
    is_bitalinos_supply = maker != "bitalino" or str(device.get("device")).startswith("bitalino")
    if maker not in _ECG_RANGE_MV or not is_bitalinos_supply or not bits or not 4 <= bits <= 32:
        return "adu"
    return f"{2**bits / _ECG_RANGE_MV[maker]:.6f}({2 ** (bits - 1)})/mV"
