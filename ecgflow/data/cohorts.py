"""The cohorts that the papers drew from PhysioNet."""

from pathlib import Path

from ecgflow.data import physionet
from ecgflow.data.databases import subject_of
from ecgflow.data.dataset import Recording
from ecgflow.data.windows import RESAMPLING_MARGIN_S
from ecgflow.errors import EcgflowError, require_positive


class ArrChfNsr:
    """Arrhythmia (mitdb), congestive heart failure (chfdb) and normal sinus rhythm (nsrdb).

    Args:
        skip_s: Seconds left out at the start, where some records hold calibration pulses.
        duration_s: Seconds taken from each record. 512 s are 65,536 samples at 128 Hz.
    """

    classes = ("ARR", "CHF", "NSR")
    _databases = ("mitdb", "chfdb", "nsrdb")

    def __init__(self, skip_s: float = 60.0, duration_s: float = 512.0) -> None:
        require_positive(duration_s=duration_s)
        if not skip_s >= 0:
            raise EcgflowError(f"skip_s cannot be negative, but is {skip_s}.")
        self._start_s, self._end_s = skip_s, skip_s + duration_s

    def recordings(self, root: Path) -> list[Recording]:
        return [
            Recording(
                path=root / database / record,
                name=f"{database}/{record}",
                subject=subject_of(database, record),
                label=label,
                start_s=self._start_s,
                end_s=self._end_s,
            )
            for label, database in zip(self.classes, self._databases, strict=True)
            for record in physionet.ensure(root, database, self._end_s + RESAMPLING_MARGIN_S)
        ]
