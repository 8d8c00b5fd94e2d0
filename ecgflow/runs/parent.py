"""A finished run that another one starts from."""

import hashlib
import os
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ecgflow.errors import EcgflowError, abridged, warn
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


def warn_of_parents_people(child: Description, tally: pd.DataFrame) -> None:
    if seen := child.seen_by_parent(tally):
        warn(
            f"{len(seen)} test subject(s) trained the parent ({abridged(seen)}), going by their "
            "names and their recordings. This is no score for new patients."
        )
    # A database's people have its name in front, which a user's own list would not give them.
    bare = {name.rpartition("/")[2]: name for name in (child.parent or {}).get("subjects", ())}
    tested = set(tally.loc[tally["split"] == "test", "subject"]) - set(seen)
    if alike := sorted(bare[name] for name in tested & bare.keys()):
        warn(
            f"The parent was trained on {abridged(alike)}, and test subjects have such names. If "
            "they are the same people, this is no score for new patients: give them the full name."
        )
