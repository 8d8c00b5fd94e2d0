"""MathWorks' ECGData.mat, the form in which three of the papers used the ARR/CHF/NSR cohort."""

import hashlib
from pathlib import Path

import numpy as np
import wfdb
from filelock import FileLock
from numpy.typing import NDArray
from scipy.io import loadmat

from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError, abridged
from ecgflow.utils.files import atomic, cache_root

_DATABASES = {"ARR": "mitdb", "CHF": "chfdb", "NSR": "nsrdb"}
_FS = 128
_STEPS_PER_MV = 100_000


class EcgDataMat:
    """One signal at 128 Hz for each row. The file does not say which rows are one person.

    Args:
        path: The file, relative to the data root unless it is absolute.
    """

    classes = ("ARR", "CHF", "NSR")
    subjects_known = False

    def __init__(self, path: str = "ECGData.mat") -> None:
        self._path = Path(path).expanduser()

    def recordings(self, root: Path) -> list[Recording]:
        file = root / self._path
        if not file.is_file():
            raise EcgflowError(
                f"There is no file {file}. Unpack ECGData.zip from MathWorks' repository "
                "physionet_ECG_data there, or give its full path as data.dataset_options.path."
            )
        signals, labels = _read(file)
        if strays := sorted(set(labels) - set(self.classes)):
            raise EcgflowError(f"{file} has labels besides ARR, CHF and NSR: {abridged(strays)}.")
        folder = _as_records(signals)
        return [
            Recording(
                path=folder / row,
                name=f"ECGData/{row}",
                subject=f"ECGData/{row}",
                label=label,
                database=_DATABASES[label],
            )
            for row, label in zip(_row_names(signals), labels, strict=True)
        ]


def _read(file: Path) -> tuple[NDArray[np.float64], list[str]]:
    try:
        content = loadmat(file, simplify_cells=True, variable_names=["ECGData"])
    except Exception as error:  # SciPy reports a foreign file with many types of exception.
        raise EcgflowError(
            f"{file} is damaged, or not a MATLAB file up to version 7. In MATLAB, save it with -v7."
        ) from error
    try:
        signals = np.asarray(content["ECGData"]["Data"], float)
        labels = [str(label).strip() for label in np.ravel(content["ECGData"]["Labels"])]
    except (KeyError, IndexError, TypeError, ValueError):
        raise EcgflowError(f"{file} must hold a struct ECGData with Data and Labels.") from None
    if signals.ndim != 2 or len(signals) != len(labels):
        raise EcgflowError(
            f"{file} has {len(labels)} labels, so Data needs as many rows, but its shape is "
            f"{signals.shape}."
        )
    if (np.abs(signals) * _STEPS_PER_MV >= 2**31).any():
        raise EcgflowError(f"{file} has values that are too large to be millivolts.")
    return signals, labels


def _row_names(signals: NDArray[np.float64]) -> list[str]:
    return [f"row{number:03}" for number in range(1, len(signals) + 1)]


def _as_records(signals: NDArray[np.float64]) -> Path:
    """Written once into the cache, so that each row is a file like any other recording."""
    digest = hashlib.sha256(repr(signals.shape).encode() + signals.tobytes()).hexdigest()
    folder = cache_root() / "ecgdata" / digest[:32]
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            with atomic(folder) as scratch:
                scratch.mkdir()
                for name, signal in zip(_row_names(signals), signals, strict=True):
                    layout = {"fmt": ["32"], "adc_gain": [_STEPS_PER_MV], "baseline": [0]}
                    wfdb.wrsamp(
                        name, _FS, ["mV"], ["ECG"], signal[:, None], write_dir=scratch, **layout
                    )
    return folder
