"""What some augmentations need from the data before training starts."""

from collections.abc import Sequence
from pathlib import Path

from ecgflow.datasets.noise import fill_bank
from ecgflow.transforms.labelled import Labelled
from ecgflow.transforms.noise_bank import NoiseBank
from ecgflow.transforms.pipeline import Pipeline


def supply_steps(pipeline: Pipeline, root: Path, classes: Sequence[str]) -> None:
    for step in pipeline.steps:
        if isinstance(step, Labelled):
            step.classes = classes
        if isinstance(bank := getattr(step, "bank", None), NoiseBank):
            fill_bank(bank, root)
