"""The hand-held strips of the PhysioNet/CinC Challenge 2017 (Clifford et al., 2017)."""

from pathlib import Path

from ecgflow.datasets import physionet
from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError, abridged
from ecgflow.utils.text import read_text

_NAME = "challenge-2017"


class Challenge2017:
    """Normal rhythm (N), atrial fibrillation (A), another rhythm (O), or too noisy (~).

    It does not say who a strip is from, so each counts as a person, and the results say so.
    """

    classes = ("N", "A", "O", "~")
    subjects_known, groups_by_file = False, True

    def recordings(self, root: Path) -> list[Recording]:
        records = physionet.ensure(root, _NAME)
        physionet.ensure_files(root, _NAME, [physionet.REFERENCE])
        file = root / _NAME / physionet.REFERENCE
        # Some copies of the labels name a record's folder, and some do not.
        rows = (line.partition(",") for line in read_text(file).splitlines())
        label_of = {Path(name.strip()).name: label.strip() for name, _, label in rows}
        names = {record: Path(record).name for record in records}
        if lacking := [name for name in names.values() if label_of.get(name) not in self.classes]:
            raise EcgflowError(
                f"{file} is not as published: it has no class for {abridged(lacking)}."
            )
        return [
            Recording(
                path=root / _NAME / record,
                name=f"{_NAME}/{name}",
                subject=f"{_NAME}/{name}",
                label=label_of[name],
                database=_NAME,
            )
            for record, name in names.items()
        ]
