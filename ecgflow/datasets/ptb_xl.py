"""PTB-XL (Wagner et al., 2020): twelve leads, and several diagnoses a record."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from ecgflow.datasets import physionet
from ecgflow.datasets.databases import DATABASES
from ecgflow.datasets.dataset import Recording
from ecgflow.errors import EcgflowError

_log = logging.getLogger(__name__)

PRETRAINED_RECORDS = 1999  # The pretrained models use those up to this ecg_id.
_NAME, _RECORDS, _STATEMENTS = "ptb-xl", "ptbxl_database.csv", "scp_statements.csv"
_HIDDEN_AGE = 300  # From version 1.0.2 on, that of everyone over 89.
_SIDE_OF_FOLD = {**dict.fromkeys("12345678", "train"), "9": "val", "10": "test"}


class PtbXl:
    """The five diagnostic superclasses, with the official folds: 9 validates and 10 tests.

    As in Strodthoff et al. (2021), a statement counts whatever its likelihood, and a record without
    a diagnostic statement is left out.

    Args:
        rate: Which files to read, in Hz.
        targets: For a regression, some of age (the default), height and weight. A record that
            lacks one is left out.
    """

    classes: Sequence[str] = ("NORM", "MI", "STTC", "CD", "HYP")
    multilabel = True

    def __init__(
        self,
        rate: Literal[100, 500] = 100,
        targets: list[Literal["age", "height", "weight"]] | None = None,
        data_task: str | None = None,
    ) -> None:
        self._targets: list[str] = []
        if data_task == "regression":
            self.classes = self._targets = list(targets or ["age"])
            self.task_name, self.multilabel = data_task, False
        elif targets:
            raise EcgflowError("The option targets needs --data.task regression.")
        self._file_column = "filename_lr" if rate == 100 else "filename_hr"

    def recordings(self, root: Path) -> list[Recording]:
        physionet.ensure_files(root, _NAME, [_RECORDS, _STATEMENTS])
        folder = root / _NAME
        statements = _read(folder / _STATEMENTS, 0, ["diagnostic_class"])
        class_of = {code: name for code, name in statements["diagnostic_class"].items() if name}
        table, recordings, files = _records(folder, [self._file_column, *self._targets]), [], []
        for recording, codes, (file, *numbers) in _listed(folder, table):
            labels = sorted({class_of[code] for code in codes if code in class_of})
            if truth := _values(numbers) if self._targets else labels and {"labels": labels}:
                files.append(file)
                recordings.append(replace(recording, label=None, **truth))
        physionet.ensure_records(root, _NAME, files, _RECORDS)
        counts = (len(table), DATABASES[_NAME].records, len(recordings))
        having = f"a known {' and '.join(self._targets)}" if self._targets else "a diagnosis"
        _log.info("%s: %d of %d records, %d with %s", _NAME, *counts, having)
        return recordings


def rhythm_recordings(root: Path, last: int) -> list[tuple[Recording, list[str]]]:
    """Those at 100 Hz up to an ecg_id, each with the codes of its statements."""
    physionet.ensure_files(root, _NAME, [_RECORDS])
    table = _records(root / _NAME, ["filename_lr"])
    table = table[pd.to_numeric(table.index) <= last]
    physionet.ensure_records(root, _NAME, list(table["filename_lr"]), _RECORDS)
    return [(recording, codes) for recording, codes, _ in _listed(root / _NAME, table)]


def _records(folder: Path, columns: list[str]) -> pd.DataFrame:
    return _read(folder / _RECORDS, "ecg_id", ["patient_id", "scp_codes", "strat_fold", *columns])


def _listed(folder: Path, table: pd.DataFrame) -> Iterator[tuple[Recording, list[str], list[str]]]:
    """Each record with its first code as the label, all its codes, and its further cells."""
    for number, patient, codes, fold, *cells in table.itertuples():
        patient = patient.removesuffix(".0")
        named = re.fullmatch(r"\{.*\}", codes) and re.findall(r"'([^']+)'\s*:", codes)
        if not (patient.isdigit() and fold in _SIDE_OF_FOLD and named):
            raise EcgflowError(f"{folder / _RECORDS} is not as published, at ecg_id {number}.")
        recording = Recording(
            path=folder / cells[0],
            name=f"{_NAME}/{number}",
            subject=f"{_NAME}/patient{patient}",
            label=named[0],
            split=_SIDE_OF_FOLD[fold],
            database=_NAME,
        )
        yield recording, named, cells


def _values(cells: list[str]) -> dict[str, Any]:
    """Nothing unless all are known."""
    values = pd.to_numeric(cells, errors="coerce")
    return {"values": values.tolist()} if ((values >= 0) & (values < _HIDDEN_AGE)).all() else {}


def _read(file: Path, index: int | str, columns: list[str]) -> pd.DataFrame:
    try:
        table = pd.read_csv(file, index_col=index, dtype=str, keep_default_na=False)[columns]
        if table.index.has_duplicates or table.isna().any(axis=None):
            raise ValueError("a row is repeated or cut short")
    except (ValueError, KeyError) as error:
        raise EcgflowError(f"{file} is not as published: {error}. Download it again.") from None
    return table
