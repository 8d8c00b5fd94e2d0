"""The data of the pretrained model `beats`."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ecgflow.datasets import physionet
from ecgflow.datasets.beat_sets import with_beats
from ecgflow.datasets.dataset import Recording
from ecgflow.datasets.held_out import NSRDB_S, side_of
from ecgflow.datasets.ptb_xl import PRETRAINED_RECORDS, rhythm_recordings
from ecgflow.io.reading import Readers
from ecgflow.io.source import ReadOptions
from ecgflow.io.wfdb_header import read_header
from ecgflow.metrics.ec57 import CLASSES
from ecgflow.preprocessing.detection.finding import find_beats

_PACED = re.compile("ventricular pacing", re.IGNORECASE)
_ECTOPIC = re.compile("extrasystole", re.IGNORECASE)
_WIDE_CODES = {"CLBBB", "ILBBB", "CRBBB", "IVCD", "WPW", "PACE"}
_ECTOPIC_CODES = {"PVC", "PAC", "BIGU", "TRIGU", "SVARR", "PRC(S)", "SVTAC", "PSVT", "AFLT"}


class HolterBeats:
    """Beats in the classes of ANSI/AAMI EC57, from mitdb, svdb, nsrdb, ludb and ptb-xl.

    LUDB marks every complex alike. Its people with ventricular pacing give Q, those with
    extrasystoles are left out, and the others give N. PTB-XL marks no beats, so they are found.
    It adds people with a pacemaker or a wide QRS complex, whom the others have few of.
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
        return found + list(_wide_complexes(root))


def _wide_complexes(root: Path) -> Iterator[Recording]:
    readers = Readers()
    for each, codes in rhythm_recordings(root, PRETRAINED_RECORDS):
        is_wanted = _WIDE_CODES & set(codes) and not _ECTOPIC_CODES & set(codes)
        # The official test fold tests the model `af`.
        if is_wanted and each.split != "test" and side_of("ptb-xl", each.subject) == "train":
            beats = find_beats(readers.open(each.path, ReadOptions())).beats.tolist()
            labels = dict.fromkeys(beats, "Q" if "PACE" in codes else "N")
            yield replace(each, label=None, beats=labels, split="train")


def _until(recording: Recording, end_s: float) -> Recording:
    end = end_s * read_header(Path(f"{recording.path}.hea")).fs
    beats = {sample: label for sample, label in (recording.beats or {}).items() if sample < end}
    return replace(recording, beats=beats, end_s=end_s)
