"""Datasets of annotated beats."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

from ecgflow.datasets import physionet
from ecgflow.datasets.annotations.mapping import AAMI_CLASSES
from ecgflow.datasets.databases import subject_of
from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError, unknown_name
from ecgflow.io.annotations import read_beats
from ecgflow.io.wfdb_header import read_header
from ecgflow.metrics.ec57 import MAPPINGS, MappingName

_SETS = {"I": 2, "II": 3, "III": 4, "IV": 5}
_SET_CLASSES = {"N": "N", "L": "L", "R": "R", "PB": "/", "V": "V"}
_SET_RECORDS = (
    "100 101 102 103 104 105 106 107 108 109 111 114 116 118 119 124 200 201 "
    "202 203 205 207 208 210 212 213 214 215 217 219 221 223 228 231 232 233"
)
_DS1 = "101 106 108 109 112 114 115 116 118 119 122 124 201 203 205 207 208 209 215 220 223 230"
_DS2 = "100 103 105 111 113 117 121 123 200 202 210 212 213 214 219 221 222 228 231 232 233 234"
# Not ahadb, whose labels count S beats as N.
_MIXED = {
    "mitdb": f"{_DS1} {_DS2}",
    "svdb": "800 804 808 812 823 827 841 845 849 853 857 861 865 869 873 877 881 885 889 893",
    "stdb": "300 301 302 303 304",
}
_MIXED_SIDES = {
    record: side
    for side, records in {
        "val": "105 114 210 215 234 812 853 885",
        "test": "804 823 845 857 869 881 893",
    }.items()
    for record in records.split()
}
_NOT_ALL_NORMAL = re.compile("bundle branch block|pacing|extrasystole", re.IGNORECASE)


class MitdbBeats:
    """The beats of Rashed-Al-Mahfuz et al. (2021), from their 36 records of mitdb.

    Args:
        set: I to IV are the first two to five of the classes N, L, R, PB and V.
    """

    def __init__(self, set: Literal["I", "II", "III", "IV"] = "IV") -> None:
        if set not in _SETS:
            raise unknown_name("set", set, _SETS)
        self.classes = tuple(_SET_CLASSES)[: _SETS[set]]

    def recordings(self, root: Path) -> list[Recording]:
        symbols = {label: _SET_CLASSES[label] for label in self.classes}
        records = physionet.ensure(root, "mitdb", annotations=("atr",), only=_SET_RECORDS.split())
        return with_beats(root, "mitdb", dict.fromkeys(records), "atr", symbols)


class AamiBeats:
    """Beats in the AAMI classes. mitdb comes with its official split: DS1 trains, DS2 tests.

    Args:
        database: mitdb leaves out its four paced records.
        classes: Some of N, S, V, F and Q. By default all but Q, which is mostly paced beats.
        mapping: ec57 counts atrial and junctional escape beats as S. By default they are N, as in
            de Chazal et al. (2004).
    """

    def __init__(
        self,
        database: Literal["mitdb", "svdb", "stdb", "ahadb"] = "mitdb",
        classes: list[str] | None = None,
        mapping: MappingName | None = None,
    ) -> None:
        if mapping and mapping not in MAPPINGS:
            raise unknown_name("mapping", mapping, MAPPINGS)
        self._database, self._symbols = database, MAPPINGS[mapping] if mapping else AAMI_CLASSES
        self.classes = tuple(classes or "NSVF")
        for label in self.classes:
            if label not in AAMI_CLASSES:
                raise unknown_name("AAMI class", label, AAMI_CLASSES)

    def recordings(self, root: Path) -> list[Recording]:
        sides = {}
        if self._database == "mitdb":
            sides = dict.fromkeys(_DS1.split(), "train") | dict.fromkeys(_DS2.split(), "test")
        records = physionet.ensure(root, self._database, annotations=("atr",), only=[*sides])
        symbols = {label: self._symbols[label] for label in self.classes}
        return with_beats(root, self._database, {r: sides.get(r) for r in records}, "atr", symbols)


class MixedBeats:
    """N, S, V and F beats of fixed records of mitdb, svdb and stdb, with an official split."""

    classes = ("N", "S", "V", "F")

    def recordings(self, root: Path) -> list[Recording]:
        symbols = {label: AAMI_CLASSES[label] for label in self.classes}
        recordings = []
        for database, names in _MIXED.items():
            records = physionet.ensure(root, database, annotations=("atr",), only=names.split())
            sides = {record: _MIXED_SIDES.get(record, "train") for record in records}
            recordings += with_beats(root, database, sides, "atr", symbols)
        return recordings


class AhaLudbBeats:
    """The external test of Rashed-Al-Mahfuz et al. (2021): N beats of ludb, V beats of ahadb.

    Args:
        normal_only: LUDB marks every QRS complex as N. Leave out the people whose diagnosis has a
            bundle branch block, pacing or extrasystoles.
    """

    classes = ("N", "V")

    def __init__(self, normal_only: bool = True) -> None:
        self._normal_only = normal_only

    def recordings(self, root: Path) -> list[Recording]:
        ludb = physionet.ensure(root, "ludb", annotations=("ii",))
        if self._normal_only:
            notes = {r: read_header(root / "ludb" / f"{r}.hea").comments for r in ludb}
            ludb = [r for r in ludb if not any(map(_NOT_ALL_NORMAL.search, notes[r]))]
        ahadb = physionet.ensure(root, "ahadb", annotations=("atr",))
        return [
            *with_beats(root, "ludb", dict.fromkeys(ludb), "ii", {"N": "N"}),
            *with_beats(root, "ahadb", dict.fromkeys(ahadb), "atr", {"V": "V"}),
        ]


def with_beats(
    root: Path,
    database: str,
    records: Mapping[str, str | None],
    extension: str,
    symbols: Mapping[str, str],
) -> list[Recording]:
    """`records` gives each one's official split. Those with no beat of any class are left out."""
    label_of = {symbol: label for label, of_class in symbols.items() for symbol in of_class}
    recordings = []
    for record, split in records.items():
        path = root / database / record
        found = read_beats(path, extension)
        marks = zip(found.samples.tolist(), found.symbols, strict=True)
        # Beats of other classes stay, or a gap in the rhythm would tell of their labels.
        beats = {sample: label_of.get(symbol) for sample, symbol in marks}
        if any(beats.values()):
            name, subject = f"{database}/{record}", subject_of(database, record)
            recordings.append(
                Recording(
                    path=path,
                    name=name,
                    subject=subject,
                    beats=beats,
                    split=split,
                    database=database,
                )
            )
    if not recordings:
        raise EcgflowError(f"No record in {root / database} has a beat of {', '.join(symbols)}.")
    return recordings
