"""The data of the pretrained model `af`."""

import re
from dataclasses import replace
from pathlib import Path

from ecgflow.datasets import physionet
from ecgflow.datasets.challenge_2017 import Challenge2017
from ecgflow.datasets.dataset import Recording
from ecgflow.datasets.held_out import NSRDB_S, side_of
from ecgflow.datasets.ptb_xl import PRETRAINED_RECORDS, rhythm_recordings
from ecgflow.io.wfdb_header import read_header
from ecgflow.metrics.ec57 import AF

OTHER = "other"


class MixedAf:
    """Atrial fibrillation or another rhythm, in hand-held strips, resting ECGs and Holters.

    They are from challenge-2017, ptb-xl's first records, ludb and nsrdb. Atrial flutter is left
    out, since some databases count it as fibrillation and some do not. So are strips of noise.
    """

    classes = (OTHER, AF)
    has_split, subjects_known, groups_by_file = True, False, True

    def recordings(self, root: Path) -> list[Recording]:
        found = [
            replace(
                each,
                label=AF if each.label == "A" else OTHER,
                split=side_of("challenge-2017", each.name),
            )
            for each in Challenge2017().recordings(root)
            if each.label != "~"
        ]
        for each, codes in rhythm_recordings(root, PRETRAINED_RECORDS):
            if "AFLT" not in codes:
                side = "test" if each.split == "test" else "train"
                found.append(replace(each, label=AF if "AFIB" in codes else OTHER, split=side))
        for record in physionet.ensure(root, "ludb"):
            notes = " ".join(read_header(root / "ludb" / f"{record}.hea").comments)
            if not re.search("Rhythm: Atrial flutter", notes):
                label = AF if re.search("Rhythm: Atrial fibrillation", notes) else OTHER
                found.append(_whole(root, "ludb", record, label, None))
        healthy = physionet.ensure(root, "nsrdb", NSRDB_S)
        return found + [_whole(root, "nsrdb", record, OTHER, NSRDB_S) for record in healthy]


def _whole(root: Path, database: str, record: str, label: str, end_s: float | None) -> Recording:
    return Recording(
        path=root / database / record,
        name=f"{database}/{record}",
        subject=f"{database}/{record}",
        label=label,
        end_s=end_s,
        split=side_of(database, record),
        database=database,
    )
