"""The Lobachevsky University Database (Kalyakulina et al., 2020): waves marked in every lead."""

import logging
from pathlib import Path

from ecgflow.datasets import physionet
from ecgflow.datasets.annotations.background import with_background
from ecgflow.datasets.annotations.checks import check_times, without_overlaps
from ecgflow.datasets.annotations.signal_files import wfdb_marks
from ecgflow.datasets.databases import TWELVE_LEADS
from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError
from ecgflow.io.wfdb_header import read_header
from ecgflow.utils.problems import first_of

_log = logging.getLogger(__name__)

_NAME = "ludb"
_TESTED = 5


class Ludb:
    """P, QRS and T in ten seconds of twelve leads, with one record for each person.

    It has no split of its own. Here every fifth record is for the test, whichever are at hand.
    """

    classes = ("P", "QRS", "T")
    task_name, has_split = "segmentation", True

    def recordings(self, root: Path) -> list[Recording]:
        records = physionet.ensure(root, _NAME, annotations=TWELVE_LEADS)
        found = [self._recording(root / _NAME, record) for record in records]
        if unlabelled := sum(count for _, count in found):
            _log.info("%s: %d waves lack a limit, and are unlabelled", _NAME, unlabelled)
        return [recording for recording, _ in found]

    def _recording(self, folder: Path, record: str) -> tuple[Recording, int]:
        path, stretches, unlabelled = folder / record, {}, 0
        header = read_header(Path(f"{path}.hea"))
        duration = header.sig_len / header.fs
        for lead in TWELVE_LEADS:
            marks = wfdb_marks(Path(f"{path}.{lead}"), path, header.fs, duration)
            check_times(marks, marks.waves, header.fs, duration)
            waves = without_overlaps(marks, marks.waves, header.fs)
            if marks.problems or not path.name.isdigit():
                raise EcgflowError(f"{path} is not as published. {first_of(marks.problems)}")
            stretches[lead] = with_background(waves, self.classes, duration, None)
            unlabelled += int(waves["label"].isna().sum())
        recording = Recording(
            path=path,
            name=f"{_NAME}/{record}",
            subject=f"{_NAME}/{record}",
            stretches=stretches,
            split="train" if int(path.name) % _TESTED else "test",
            database=_NAME,
        )
        return recording, unlabelled
