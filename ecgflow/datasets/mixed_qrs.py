"""The data of the pretrained beat detector."""

from pathlib import Path

import numpy as np

from ecgflow.datasets import physionet
from ecgflow.datasets.databases import TWELVE_LEADS, subject_of
from ecgflow.datasets.dataset import Recording, Stretches
from ecgflow.datasets.held_out import NOISE_UNTIL_S, NSRDB_S, side_of
from ecgflow.io.annotations import BEAT_SYMBOLS, read_marks
from ecgflow.tasks.base import NO_CLASS

_HALF_QRS_S = 0.047
_LONGEST_PAUSE_S = 6.0  # A longer gap is one that nobody labelled.
_EXCERPT_S = {"mitdb": None, "svdb": None, "nsrdb": NSRDB_S}


class MixedQrs:
    """A short stretch around each beat of mitdb, svdb, nsrdb and ludb, and the noise of nstdb."""

    classes = ("QRS", "noise")
    task_name, has_split = "segmentation", True

    def recordings(self, root: Path) -> list[Recording]:
        found = []
        for database, end_s in _EXCERPT_S.items():
            for record in physionet.ensure(root, database, end_s, annotations=("atr",)):
                stretches = _around_beats(root / database / record, "atr", end_s)
                found.append(_recording(root, database, record, stretches, end_s))
        for record in physionet.ensure(root, "ludb", annotations=TWELVE_LEADS):
            by_lead = {lead: _around_beats(root / "ludb" / record, lead) for lead in TWELVE_LEADS}
            found.append(_recording(root, "ludb", record, by_lead, None))
        noise = [(0.0, float(NOISE_UNTIL_S), "noise")]
        for record in physionet.ensure(root, "nstdb", only=("bw", "em", "ma")):
            found.append(_recording(root, "nstdb", record, noise, NOISE_UNTIL_S))
        return found


def _recording(
    root: Path,
    database: str,
    record: str,
    stretches: Stretches | dict[str, Stretches],
    end_s: float | None,
) -> Recording:
    return Recording(
        path=root / database / record,
        name=f"{database}/{record}",
        subject=subject_of(database, record),
        stretches=stretches,
        end_s=end_s,
        split=side_of(database, record),
        database=database,
    )


def _around_beats(record: Path, extension: str, end_s: float | None = None) -> Stretches:
    """Unlabelled are the ends, long gaps, and gaps that hold ventricular flutter."""
    marks = read_marks(Path(f"{record}.{extension}"), record)
    times, symbols = marks.sample / marks.fs, np.array(marks.symbol, str)
    beats = np.unique(times[np.isin(symbols, list(BEAT_SYMBOLS)) & (times < (end_s or np.inf))])
    middles = np.r_[0, (beats[:-1] + beats[1:]) / 2, np.inf]
    starts = np.maximum(beats - _HALF_QRS_S, middles[: len(beats)])
    ends = np.minimum(beats + _HALF_QRS_S, middles[1 : len(beats) + 1])
    flutter = np.searchsorted(times[np.isin(symbols, list("[!]"))], beats)
    gaps = starts[1:] - ends[:-1]
    is_known = (gaps > 0) & (gaps <= _LONGEST_PAUSE_S) & (np.diff(flutter) == 0)
    return [
        *((start, end, "QRS") for start, end in zip(starts, ends, strict=True)),
        *((ends[row], starts[row + 1], NO_CLASS) for row in np.flatnonzero(is_known)),
    ]
