"""The data of the pretrained model `beats`."""

import re
from dataclasses import replace
from pathlib import Path

from ecgflow.datasets import physionet
from ecgflow.datasets.beat_sets import with_beats
from ecgflow.datasets.dataset import Recording
from ecgflow.datasets.held_out import NSRDB_S, side_of
from ecgflow.io.wfdb_header import read_header
from ecgflow.metrics.ec57 import CLASSES

_PACED = re.compile("ventricular pacing", re.IGNORECASE)
_ECTOPIC = re.compile("extrasystole", re.IGNORECASE)


class HolterBeats:
    """Beats in the classes of ANSI/AAMI EC57, from mitdb, svdb, nsrdb and ludb.

    LUDB marks every complex alike. Its people with ventricular pacing give Q, those with
    extrasystoles are left out, and the others give N.
    """

    classes = tuple(CLASSES)
    has_split = True

    def recordings(self, root: Path) -> list[Recording]:
        found = []
        for database, end_s in {"mitdb": None, "svdb": None, "nsrdb": NSRDB_S}.items():
            records = physionet.ensure(root, database, end_s, annotations=("atr",))
            sides = {record: side_of(database, record) for record in records}
            own = with_beats(root, database, sides, "atr", CLASSES)
            found += [_until(each, end_s) if end_s else each for each in own]
        for record in physionet.ensure(root, "ludb", annotations=("ii",)):
            notes = " ".join(read_header(root / "ludb" / f"{record}.hea").comments)
            if not _ECTOPIC.search(notes):
                symbols = {"Q" if _PACED.search(notes) else "N": "N"}
                found += with_beats(root, "ludb", {record: side_of("ludb", record)}, "ii", symbols)
        return found


def _until(recording: Recording, end_s: float) -> Recording:
    end = end_s * read_header(Path(f"{recording.path}.hea")).fs
    beats = {sample: label for sample, label in (recording.beats or {}).items() if sample < end}
    return replace(recording, beats=beats, end_s=end_s)
