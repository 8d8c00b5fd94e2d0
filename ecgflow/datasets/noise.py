"""The recorded noise of nstdb, downloaded if need be."""

from pathlib import Path

from ecgflow.datasets import physionet
from ecgflow.transforms.noise_bank import DATABASE, NoiseBank


def fill_bank(bank: NoiseBank, root: Path) -> None:
    if bank.root is None:
        if bank.database_records:
            physionet.ensure(root, DATABASE, only=bank.database_records)
        bank.root = root
        _ = bank.channels
