"""The labels that a reviewer has set, and the file that keeps them."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgflow.errors import EcgflowError, abridged, require_known_format
from ecgflow.io.stream import Stream
from ecgflow.metrics.ec57 import CLASSES
from ecgflow.utils.text import read_text

FORMAT, KIND = 1, "ecgflow corrections"
NO_BEAT = "X"  # What the detector took for a beat, and is none.
LABELS = (*CLASSES, NO_BEAT)
_LARGEST_FILE = 1 << 28


class MismatchError(EcgflowError):
    """Corrections or results belong to something else. What was there before still holds."""


@dataclass(frozen=True)
class Subject:
    """What corrections are for: a signal, whatever its file is called, and the beats in it."""

    recording: str
    recording_id: str
    beats_id: str
    beats: int

    @classmethod
    def of(cls, name: str, signal_id: str, samples: NDArray[np.int64]) -> "Subject":
        digest = hashlib.sha256(samples.astype("<i8").tobytes()).hexdigest()
        return cls(name, signal_id, digest, len(samples))


def recording_id(stream: Stream) -> str:
    """Of all ECG leads, in whole microvolts. Stored corrections depend on exactly this."""
    digest = hashlib.sha256(f"{stream.fs:.6g}".encode())
    for _, piece in stream.pieces():
        steps = np.nan_to_num(piece.T * 1000, nan=-(2**30)).clip(-(2**30), 2**30)
        digest.update(np.rint(steps).astype("<i4").tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class Corrections:
    """Labels by sample. One that was set for a single beat goes before that of its group."""

    source: str  # For messages.
    subject: Subject | None = None  # None for a dict that a program has made.
    by_group: dict[int, str] = field(default_factory=dict)
    by_beat: dict[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, given: "str | os.PathLike[str] | Mapping[int, str]") -> "Corrections":
        if isinstance(given, str | os.PathLike):
            return _read(Path(given).expanduser())
        if not hasattr(given, "items"):
            raise EcgflowError(
                "corrections is a file that the report saved, or a dict {sample: label}, but is "
                f"{type(given).__name__}."
            )
        source = "The corrections"
        return cls(source, by_beat=_checked(list(given.items()), source))

    def require_recording(self, name: str, signal_id: str) -> None:
        if self.subject and self.subject.recording_id != signal_id:
            other = self.subject.recording
            raise MismatchError(
                f"{self.source} was made for another recording, {other}, and not for {name}."
                + " They share a name, but not their signal." * (other == name)
            )

    def labels_for(self, subject: Subject, samples: NDArray[np.int64]) -> NDArray[np.str_]:
        """[by group and by beat, beat], and empty where none was set."""
        if self.subject and self.subject.beats_id != subject.beats_id:
            then, now = self.subject.beats, subject.beats
            how = (
                f"It has {then:,}, and {now:,} are found now" if then != now else "They have moved"
            )
            raise MismatchError(
                f"{self.source} was made for other beats of {subject.recording}. {how}. Use the "
                "same --lead and models as in that review, or another --out without that file."
            )
        if strays := sorted({*self.by_group, *self.by_beat} - set(samples.tolist())):
            raise EcgflowError(
                f"{self.source}: {subject.recording} has no beat at the sample(s) "
                f"{abridged(map(str, strays))}."
            )
        own = (self.by_group, self.by_beat)
        return np.array([[each.get(n, "") for n in samples.tolist()] for each in own], "<U1")

    def as_json(self, subject: Subject) -> dict[str, Any]:
        def by_label(labels: dict[int, str]) -> dict[str, list[int]]:
            used = (name for name in LABELS if name in labels.values())
            return {name: sorted(n for n, own in labels.items() if own == name) for name in used}

        labels = {"by_group": by_label(self.by_group), "by_beat": by_label(self.by_beat)}
        return {"kind": KIND, "format": FORMAT, **vars(subject), **labels}


def _read(file: Path) -> Corrections:
    if not file.is_file():
        raise EcgflowError(f"There is no corrections file {file}.")
    try:
        if file.stat().st_size > _LARGEST_FILE:
            raise ValueError(f"it is over {_LARGEST_FILE >> 20} MiB")
        content = json.loads(read_text(file))
        if not isinstance(content, dict) or content.get("kind") != KIND:
            raise ValueError(f'its "kind" is not "{KIND}"')
        require_known_format(file, _entry(content, "format", int), FORMAT)
        subject = Subject(*(_entry(content, *each) for each in Subject.__annotations__.items()))
        labels = []
        for key in ("by_group", "by_beat"):
            own = _entry(content, key, dict)
            pairs = [(sample, name) for name in own for sample in _entry(own, name, list)]
            labels.append(_checked(pairs, file))
    except EcgflowError:
        raise
    except (ValueError, RecursionError) as error:
        raise EcgflowError(
            f"{file} is no corrections file as a report saves it: {error}."
        ) from None
    return Corrections(str(file), subject, *labels)


def _entry(content: dict[str, Any], key: str, kind: type) -> Any:
    if not isinstance(content.get(key), kind):
        raise ValueError(f'"{key}" is missing or damaged')
    return content[key]


def _checked(pairs: list[tuple[Any, Any]], source: object) -> dict[int, str]:
    labels: dict[int, str] = {}
    for sample, label in pairs:
        if not isinstance(label, str) or label not in LABELS:
            raise EcgflowError(f"{source}: {label!r} is none of the labels {', '.join(LABELS)}.")
        if isinstance(sample, bool) or not isinstance(sample, Integral):
            raise EcgflowError(f"{source}: {sample!r} is no beat's sample number.")
        if labels.setdefault(int(sample), str(label)) != label:
            raise EcgflowError(f"{source}: the beat at sample {sample} has two labels.")
    return labels
