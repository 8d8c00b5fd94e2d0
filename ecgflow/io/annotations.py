"""The marks in a WFDB annotation file."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError
from ecgflow.utils.text import decoded_again

# Every other symbol marks a rhythm, noise, a wave's edge or a comment.
BEAT_SYMBOLS = frozenset("NLRBAaJSVrFejnE/fQ?")


class Beats(NamedTuple):
    samples: NDArray[np.int64]
    symbols: list[str]
    fs: float | None  # What `samples` count in, which a multi-rate record's leads may exceed.

    def samples_at(self, fs: float) -> NDArray[np.int64]:
        return np.rint(self.samples * (fs / (self.fs or fs))).astype(np.int64)


def read_beats(record: Path, extension: str) -> Beats:
    """`record` is a recording's file, or its name without an ending."""
    if Path(extension).name != extension:
        raise EcgflowError(f"Name annotations by their ending, such as atr, not by {extension}.")
    stem = record.with_suffix("") if record.is_file() else record
    file = Path(f"{stem}.{extension.removeprefix('.')}")
    marks = read_marks(file, stem)
    kept = [position for position, symbol in enumerate(marks.symbol) if symbol in BEAT_SYMBOLS]
    return Beats(marks.sample[kept].astype(np.int64), [marks.symbol[i] for i in kept], marks.fs)


def read_marks(file: Path, stem: Path) -> Any:
    """wfdb's Annotation. `stem` is the file without the annotator's ending."""
    import wfdb

    if not file.is_file():
        raise EcgflowError(f"There is no annotation file {file}.")
    with file.open("rb") as stream:
        size = stream.seek(0, 2)
        stream.seek(max(0, size - 2))
        # wfdb would make beats of any bytes.
        if size % 2 or stream.read() != b"\0\0":
            raise EcgflowError(f"{file} is truncated, or is not a WFDB annotation file.")
    try:
        marks = wfdb.rdann(str(stem), file.name.removeprefix(f"{stem.name}."))
    except Exception as error:  # wfdb reports a malformed file with any type of exception.
        raise EcgflowError(f"{file} is damaged, or is not a WFDB annotation file.") from error
    marks.aux_note = [note if note.isascii() else decoded_again(note) for note in marks.aux_note]
    return marks
