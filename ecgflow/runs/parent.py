"""A finished run that another one starts from."""

import hashlib
import os
from dataclasses import dataclass
from typing import Any

from ecgflow.errors import EcgflowError
from ecgflow.runs.folder import Description, RunFolder
from ecgflow.runs.pretrained import NAMES, portable_name, run_named


@dataclass(frozen=True)
class Parent:
    name: str
    folder: RunFolder
    description: Description

    @classmethod
    def open(cls, name: str | os.PathLike[str]) -> "Parent":
        folder = run_named(name)
        if not folder.path.exists():
            raise EcgflowError(
                f"There is no run {name} to start from. Name a run folder, or one of the "
                f"pretrained models {' and '.join(NAMES)}."
            )
        description = folder.read_description()
        if not description.backbone:
            raise EcgflowError(f"{name} has heads alone, and only a network can be fine-tuned.")
        return cls(portable_name(name), folder, description)

    @property
    def network_settings(self) -> dict[str, Any]:
        """The keys of `model` that rebuild its network."""
        run = self.description
        return {"backbone": run.backbone, "backbone_options": run.backbone_options}

    def lineage(self) -> dict[str, Any]:
        """For its child's run.json. Those who trained its own parents count too."""
        run, tally = self.description, self.folder.read_tally()
        seen, earlier = tally[tally["split"] != "test"], run.parent or {}
        subjects = set(seen["subject"]) if run.subjects_known else set()
        fingerprints = {run.record_fingerprints[record] for record in set(seen["record"])}
        with self.folder.best.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        return {
            "run": self.name,
            "checkpoint_sha256": digest,
            "subjects": sorted({*subjects, *earlier.get("subjects", ())}),
            "fingerprints": sorted({*fingerprints, *earlier.get("fingerprints", ())}),
        }
