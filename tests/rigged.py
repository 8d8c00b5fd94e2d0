"""The `ecgflow` command with parts that misbehave, as the variable RIG asks. Each rank runs it."""

import os
import signal
import time
from pathlib import Path

import torch
from sklearn.dummy import DummyClassifier

import ecgflow
from ecgflow.cli.main import run
from ecgflow.training import evaluation
from ecgflow.training.module import ECGModule

RIG = os.environ.get("RIG", "")
evaluation._HELD_BATCHES = 2  # So that a small split is handed over in several rounds.


@ecgflow.register("backbone", "linear")
def linear(input_shape, num_classes):
    width = torch.Size(input_shape).numel()
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(width, num_classes))


@ecgflow.register("head", "slow")
def slow(seconds=0):
    """Slow once, after the first training."""
    if Path("trained").exists() and not Path("waited").exists():
        Path("waited").touch()
        time.sleep(seconds)
    return DummyClassifier()


def on_train_epoch_start(model):
    rank, epoch = model.global_rank, model.current_epoch
    Path("trained").touch()
    if f"raise-{rank}" == RIG:
        raise RuntimeError("planted")
    if RIG in (f"KILL-{rank}", f"TERM-{rank}") and epoch == 2:
        signal.raise_signal(signal.Signals[f"SIG{RIG[:4]}"])
    if RIG and (epoch == 2 or RIG.startswith("raise")):
        time.sleep(3600)  # As in a collective on a GPU, which does not notice a lost peer.


if __name__ == "__main__":
    ECGModule.on_train_epoch_start = on_train_epoch_start
    run()
