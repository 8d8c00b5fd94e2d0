"""What run.json says of an experiment."""

import hashlib
import json
import platform
from importlib.metadata import version

import ecgflow
from ecgflow.config.experiment import Experiment
from ecgflow.data.arrays import Arrays
from ecgflow.data.datamodule import ECGDataModule
from ecgflow.data.preparing import file_fingerprint
from ecgflow.data.sample_targets import stretches_digest
from ecgflow.io.reading import Readers
from ecgflow.runs.folder import Description

_RECORDED_PACKAGES = (
    *("torch", "pytorch-lightning", "torchmetrics", "ptwt", "pywavelets"),
    *("numpy", "scipy", "scikit-learn", "skops", "wfdb"),
    *("torchvision", "torchaudio", "timm", "emd-signal", "numba", "captum"),
)


def describe(experiment: Experiment) -> Description:
    backbone, data = experiment.model.backbone_component, experiment.data
    records, lineage = data.fingerprints, experiment.model.lineage
    content = json.dumps(records, sort_keys=True) + stretches_digest(data.recordings)
    # Folds of an official split never touch its test.
    split = data.plan.unit if data.plan.folds else data.plan.split
    return Description(
        **vars(experiment.model.inputs),
        beats=data.has_beats,
        detector=data.settings.detector,
        test_leads=data.test_leads,
        backbone=backbone.name if backbone else None,
        backbone_options=backbone.options if backbone else {},
        heads=[head.to_entry() for head in experiment.heads],
        dataset=data.dataset_component.name,
        dataset_options=data.dataset_component.options,
        data_root=experiment.settings["data"]["root"] or None,
        simulated=data.simulated,
        subjects_known=data.subjects_known,
        split="record" if split == "subject" and not data.subjects_known else split,
        batch_size=data.batch_size,
        seed=experiment.seed,
        versions={
            "ecgflow": ecgflow.__version__,
            "python": platform.python_version(),
            **{package: version(package) for package in _RECORDED_PACKAGES},
        },
        fingerprint=hashlib.sha256(content.encode()).hexdigest(),
        record_fingerprints=records,
        record_sources={
            each.name: {"database": each.database, "fs": data.store.rates[each.name]}
            for each in data.recordings
            if each.name in records
        },
        explain=experiment.explain.to_entry(),
        parent=lineage and lineage | {"same_files": _same_files(data, lineage["fingerprints"])},
    )


def _same_files(data: ECGDataModule, fingerprints: list[str]) -> list[str]:
    """The test records that are some leads, or a part, of a file that trained the parent whole."""
    if isinstance(data.dataset, Arrays):
        return []
    tested, readers = set(data.windows_in("test")["record"].unique()), Readers()
    parts = [
        each
        for each in data.recordings
        if each.name in tested and (data.settings.named_leads or each.start_s or each.end_s)
    ]
    one_of_each = {each.path: each for each in parts}.items()
    seen = {path for path, each in one_of_each if file_fingerprint(each, readers) in fingerprints}
    return [each.name for each in parts if each.path in seen]
