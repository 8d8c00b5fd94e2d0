"""Folders of recordings whose labels are in their paths, or in their headers."""

import re
from collections import Counter
from pathlib import Path

from ecgflow.datasets.custom.entries import Entry
from ecgflow.datasets.custom.listing import OwnFiles
from ecgflow.errors import EcgflowError, abridged, require_positive, warn
from ecgflow.io.folders import path_text, recordings_in
from ecgflow.io.wfdb_header import diagnosis_codes


class Folder(OwnFiles):
    _subject: str | None

    def _files(self) -> list[Path]:
        return recordings_in(self._path, self._readers)

    def _listed(self) -> list[Entry]:
        """Each recording with its subject, and no label yet."""
        if not self._path.is_dir():
            raise EcgflowError(f"There is no folder {self._path}.")
        try:
            pattern = re.compile(self._subject or "")
        except re.error as error:
            raise EcgflowError(f"The option subject is no regular expression: {error}.") from None
        entries = []
        for path in self._files():
            entry = Entry(path_text(path.relative_to(self._path)), path, [])
            if self._subject:
                found = pattern.search(entry.where)
                entry.subject = found[min(1, pattern.groups)] if found else None
                entry.problems += [f"{self._subject} finds no subject in it."] * (not entry.subject)
            entries.append(entry)
        if entries and not self._subject:
            warn(
                f"{self._path} names no subjects, so each file is taken for another person. If "
                "anyone has two, the score is too high. Use a manifest, or give a pattern that "
                r"finds the person in a path: --data.dataset_options.subject 'p(\d+)'."
            )
        return entries


class ClassFolders(Folder):
    """One folder for each class, with recordings at any depth.

    Args:
        path: The folder that holds them.
        subject: A regular expression that finds the person in a file's relative path.
        skip_bad: Leave out the files that cannot be used, in place of stopping.
        fs: This and the rest are as in `ecgflow.read`, for every file.
    """

    def __init__(
        self,
        path: str,
        subject: str | None = None,
        skip_bad: bool = False,
        fs: float | None = None,
        units: str | None = None,
        lead_names: list[str] | None = None,
        variable: str | None = None,
        decimal: str | None = None,
        data_leads: tuple[str, ...] | None = None,
    ) -> None:
        reading = {"lead_names": lead_names, "variable": variable, "decimal": decimal}
        super().__init__(path, skip_bad, data_leads, fs=fs, units=units, **reading)
        self._subject = subject

    def _entries(self) -> tuple[list[Entry], bool]:
        entries = self._listed()
        if entries and not any("/" in entry.where for entry in entries):
            raise EcgflowError(
                f"{self._path} has no folder for each class. List its files in a manifest, or for "
                "headers with a Dx line use the dataset `challenge`."
            )
        for entry in entries:
            *folders, _ = entry.where.split("/")
            entry.labels = folders[:1]
            entry.problems += ["It is in no class's folder."] * (not folders)
        if {"train", "test"} <= {label.casefold() for entry in entries for label in entry.labels}:
            raise EcgflowError(
                f"The folders of {self._path} are a split, not classes. List the files in a "
                "manifest with a column split."
            )
        return entries, False


class ChallengeFolder(Folder):
    """Records of the PhysioNet/CinC Challenges, with diagnosis codes in each header's Dx line.

    Args:
        path: The folder that holds them, at any depth.
        classes: Each class's codes. By default, every code with `min_count` records is a class.
        min_count: See `classes`.
        subject: A regular expression that finds the person in a file's relative path.
        skip_bad: Leave out the records that cannot be used, in place of stopping.
    """

    def __init__(
        self,
        path: str,
        classes: dict[str, list[int | str]] | None = None,
        min_count: int = 20,
        subject: str | None = None,
        skip_bad: bool = False,
        data_leads: tuple[str, ...] | None = None,
    ) -> None:
        super().__init__(path, skip_bad, data_leads)
        require_positive(min_count=min_count)
        self._codes = {name: set(map(str, codes)) for name, codes in (classes or {}).items()}
        self._min_count, self._subject = min_count, subject

    def _entries(self) -> tuple[list[Entry], bool]:
        entries = [e for e in self._listed() if e.path and e.path.suffix in (".hea", ".mat")]
        for entry in entries:
            codes = (
                diagnosis_codes(entry.path) if entry.path and entry.path.suffix == ".hea" else None
            )
            entry.labels = codes or []
            entry.problems += ["It has no header with a Dx line."] * (codes is None)
        counts = Counter(code for entry in entries for code in set(entry.labels))
        classes = self._codes or {c: {c} for c, n in counts.items() if n >= self._min_count}
        if absent := [name for name, codes in classes.items() if codes.isdisjoint(counts)]:
            raise EcgflowError(f"No header in {self._path} has a code of {abridged(absent)}.")
        if not self._codes and (rare := sorted(set(counts) - set(classes))):
            warn(
                f"{len(rare)} code(s) have under {self._min_count} records, and are no class: "
                f"{abridged(rare)}. data.dataset_options.min_count changes that."
            )
        for entry in entries:
            entry.labels = [name for name, codes in classes.items() if codes & set(entry.labels)]
        return entries, True
