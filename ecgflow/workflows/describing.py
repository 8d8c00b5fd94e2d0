"""What run.json says of an experiment."""

import hashlib
import json
import platform
from importlib.metadata import version

import ecgflow
from ecgflow.config.experiment import Experiment
from ecgflow.data.sample_targets import stretches_digest
from ecgflow.runs.folder import Description

_RECORDED_PACKAGES = (
    *("torch", "pytorch-lightning", "torchmetrics", "ptwt", "pywavelets"),
    *("numpy", "scipy", "scikit-learn", "skops", "wfdb"),
    *("torchvision", "torchaudio", "timm", "emd-signal", "shap", "captum"),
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
        parent=lineage,
    )
