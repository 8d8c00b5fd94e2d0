"""The three models of an analysis: the pretrained ones, or a user's runs in their place."""

import hashlib
import os
from functools import cached_property
from pathlib import Path

from ecgflow.datasets.annotations.for_scoring import RHYTHM_NAMES
from ecgflow.errors import EcgflowError, abridged
from ecgflow.inference.model import StoredModel
from ecgflow.inference.windowing import check_request
from ecgflow.metrics.ec57 import AF, CLASSES
from ecgflow.preprocessing.detection.finding import LEARNED, PAN_TOMPKINS, detector_version
from ecgflow.runs.folder import RunFolder
from ecgflow.runs.pretrained import run_named
from ecgflow.utils.files import PRETRAINED

RunName = str | os.PathLike[str]

_BY_SYMBOL = {symbol: name for name, symbols in CLASSES.items() for symbol in symbols}
_WORDS = {
    "N": "normal sinus nor lbbb rbbb",
    "S": "supraventricular pac apc apb sveb sve spb",
    "V": "ventricular pvc vpb vpc veb ve",
    "F": "fusion",
    "Q": "paced pb",
}
_BY_WORD = {word: name for name, words in _WORDS.items() for word in words.split()}


class Models:
    """Each run is checked for whether it can stand in its place.

    Attributes:
        class_of: The EC57 class of each of the beat model's classes.
        af_classes: Those of the rhythm model that mean fibrillation.
    """

    def __init__(self, beats: RunName = "beats", af: RunName = "af", waves: RunName = "waves"):
        names = {"beats": beats, "af": af, "waves": waves}
        self._folders = {role: run_named(name) for role, name in names.items()}
        self.beats, self.af, self.waves = map(StoredModel, self._folders.values())
        self.class_of = self._beat_classes()
        rhythm = self.af.description
        self.af_classes = {name for name in rhythm.classes if name.casefold() in RHYTHM_NAMES[AF]}
        if rhythm.beats or rhythm.task.kind == "regression" or not self.af_classes:
            raise self._unfit("af", self.af, "label stretches of time, with a class AF or AFIB")
        shapes = self.waves.description
        if shapes.task.kind != "segmentation" or "QRS" not in shapes.classes:
            raise self._unfit("waves", self.waves, "be a segmentation into P, QRS and T")

    def check(self, lead: str | None) -> None:
        for model in (self.beats, self.af, self.waves):
            check_request(model.description, lead, 0.0, None, False)

    @property
    def detector(self) -> str:
        """The one that says what is unreadable, which pan-tompkins cannot."""
        return LEARNED if (own := self.beats.description.detector) == PAN_TOMPKINS else own

    @cached_property
    def described(self) -> dict[str, dict[str, object]]:
        own = {
            role: {
                "name": folder.path.resolve().name,
                "pretrained": folder.path.parent == PRETRAINED,
                "sha256": _digest(folder),
            }
            for role, folder in self._folders.items()
        }
        detector = {"name": Path(self.detector).name, "pretrained": self.detector == LEARNED}
        return own | {"qrs": {**detector, "sha256": detector_version(self.detector)}}

    def _beat_classes(self) -> dict[str, str]:
        run = self.beats.description
        found = {
            name: _BY_SYMBOL.get(name) or _BY_WORD.get(name.casefold()) for name in run.classes
        }
        class_of = {name: own for name, own in found.items() if own}
        is_fit = run.beats and run.task.target_form == "class" and len(class_of) == len(found)
        if not is_fit or "N" not in class_of.values():
            need = "give each beat one class: N and any of S, V, F and Q, or WFDB's symbols"
            raise self._unfit("beats", self.beats, need)
        return class_of

    def _unfit(self, role: str, model: StoredModel, need: str) -> EcgflowError:
        run = model.description
        return EcgflowError(
            f"{self._folders[role].path} cannot stand in for the model {role}, which must {need}. "
            f"It is a {run.task.kind} of {'beats' if run.beats else 'windows'} into "
            f"{abridged(run.classes, 12)}."
        )


def _digest(folder: RunFolder) -> str:
    digest = hashlib.sha256()
    for file in (folder.description, folder.best, *sorted(folder.heads.glob("*"))):
        if file.is_file():
            digest.update(file.read_bytes())
    return digest.hexdigest()
