"""The cohorts of whole records that the papers drew from PhysioNet."""

from dataclasses import replace
from pathlib import Path

from ecgflow.datasets import physionet
from ecgflow.datasets.databases import subject_of
from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError, require_positive, warn
from ecgflow.io.leads import lead_key
from ecgflow.io.wfdb_header import read_header
from ecgflow.preprocessing.windows import RESAMPLING_MARGIN_S

# Some records of nsrdb open with calibration pulses.
_CALIBRATION_S = 60.0
_FRANK, _FRANK_FILE = ("vx", "vy", "vz"), ".xyz"


class ArrChfNsr:
    """Arrhythmia (mitdb), congestive heart failure (chfdb) and normal sinus rhythm (nsrdb).

    Args:
        skip_s: Seconds left out at the start, where some records hold calibration pulses.
        duration_s: Seconds taken from each record. 512 s are 65,536 samples at 128 Hz.
    """

    classes = ("ARR", "CHF", "NSR")
    _databases = ("mitdb", "chfdb", "nsrdb")

    def __init__(self, skip_s: float = _CALIBRATION_S, duration_s: float = 512.0) -> None:
        _check_span(skip_s, duration_s)
        self._span = (skip_s, skip_s + duration_s)

    def recordings(self, root: Path) -> list[Recording]:
        return [
            recording
            for label, database in zip(self.classes, self._databases, strict=True)
            for recording in _stretches(root, database, label, *self._span)
        ]


class NsrSvStMi:
    """Normal (nsrdb), supraventricular (svdb), ST change (stdb, ltstdb) and infarction (ptbdb).

    Args:
        skip_s: Seconds left out at the start, except in ptbdb, whose records are short.
        duration_s: Seconds taken from each record, where it has as many.
        ltstdb: Whether to use that database. By default, if the data root holds it.
        frank_leads: With false, ptbdb's leads vx, vy and vz are neither used nor downloaded. By
            default they are, unless `data.leads` names only others.
        data_leads: Those names, which ecgflow supplies.
    """

    classes = ("NSR", "SV", "ST", "MI")

    def __init__(
        self,
        skip_s: float = _CALIBRATION_S,
        duration_s: float = 512.0,
        ltstdb: bool | None = None,
        frank_leads: bool | None = None,
        data_leads: tuple[str, ...] | None = None,
    ) -> None:
        _check_span(skip_s, duration_s)
        self._skip_s, self._duration_s, self._ltstdb = skip_s, duration_s, ltstdb
        if frank_leads is None:
            frank_leads = not data_leads or any(lead_key(lead) in _FRANK for lead in data_leads)
        self._unneeded = None if frank_leads else _FRANK_FILE

    def recordings(self, root: Path) -> list[Recording]:
        labels = {"nsrdb": "NSR", "svdb": "SV", "stdb": "ST"}
        if self._ltstdb or (self._ltstdb is None and (root / "ltstdb").is_dir()):
            labels["ltstdb"] = "ST"
        elif self._ltstdb is None:
            warn(
                f"ST comes from stdb alone, because {root} has no ltstdb. "
                "--data.dataset_options.ltstdb true fetches it."
            )
        span = (self._skip_s, self._skip_s + self._duration_s)
        ambulatory = [r for db, label in labels.items() for r in _stretches(root, db, label, *span)]
        clinical = _stretches(root, "ptbdb", "MI", 0.0, self._duration_s, self._unneeded)
        if self._unneeded:  # So a run is the same on a complete copy of the database.
            clinical = [replace(each, leads=_standard_leads(each)) for each in clinical]
        return ambulatory + [recording for recording in clinical if _is_infarction(recording)]


def _check_span(skip_s: float, duration_s: float) -> None:
    require_positive(duration_s=duration_s)
    if not skip_s >= 0:
        raise EcgflowError(f"skip_s cannot be negative, but is {skip_s}.")


def _stretches(
    root: Path, database: str, label: str, start_s: float, end_s: float, unneeded: str | None = None
) -> list[Recording]:
    return [
        Recording(
            path=root / database / record,
            name=f"{database}/{record}",
            subject=subject_of(database, record),
            database=database,
            label=label,
            start_s=start_s,
            end_s=end_s,
        )
        for record in physionet.ensure(
            root, database, end_s + RESAMPLING_MARGIN_S, unneeded=unneeded
        )
    ]


def _standard_leads(recording: Recording) -> tuple[str, ...]:
    names = read_header(Path(f"{recording.path}.hea")).sig_name
    return tuple(name for name in names if name not in _FRANK)


def _is_infarction(recording: Recording) -> bool:
    comments = read_header(Path(f"{recording.path}.hea")).comments
    return "reason for admission: myocardial infarction" in (c.strip().lower() for c in comments)
