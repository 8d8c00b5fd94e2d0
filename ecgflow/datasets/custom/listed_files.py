"""Finding the files that a manifest's cells name."""

import os
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ecgflow.errors import EcgflowError
from ecgflow.io.edf_reader import EdfReader
from ecgflow.io.wfdb_header import header_of

_ITS_OWN = ("edf", "edf+", "bdf", "bdf+", "self", "own", "embedded")
_ODD_NAME = (OSError, ValueError, RuntimeError, EcgflowError)


@dataclass(frozen=True)
class ListedFiles:
    folder: Path
    endings: Callable[[], Sequence[str]]  # Of recordings.

    def recording(self, text: str) -> Path | None:
        """As it is named, or with the one ending that it has."""
        for path in self._forms(text):
            with suppress(*_ODD_NAME):
                if found := header_of(path) or (path.is_file() and path):
                    return found
                endings = [Path(f"{path}{ending}") for ending in self.endings()]
                if len(present := [each for each in endings if each.is_file()]) == 1:
                    return present[0]
        return None

    def annotations(self, text: str, recording: Path | None) -> Path | None:
        """A file, the ending of one beside the recording, or a word for an EDF+ file's own."""
        candidates = list(self._forms(text))
        if recording and text:
            if recording.suffix.lower() in EdfReader.endings and text.casefold() in _ITS_OWN:
                return recording
            ending = text.removeprefix(".")
            candidates += [
                Path(f"{each}.{ending}") for each in (recording.with_suffix(""), recording)
            ]
        for path in candidates:
            with suppress(*_ODD_NAME):
                if path.is_file():
                    return path
        return None

    def _forms(self, text: str) -> Iterator[Path]:
        """As written, and as Windows or macOS would write it."""
        forms = [text, text.replace("\\", "/")] if text else []
        for form in (*forms, *(unicodedata.normalize("NFD", each) for each in forms)):
            with suppress(*_ODD_NAME):
                yield Path(os.path.normpath(self.folder / Path(form).expanduser()))
