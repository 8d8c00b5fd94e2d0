"""Simulated recordings with known findings, for the tests of `analyze`."""

import numpy as np
from helpers import beat_train, write_record

import ecgflow

FS = 250
KINDS = ("N" * 11 + "V" + "N" * 9 + "S") * 3 + "N" * 8 + "VV" + "N" * 24


def eventful(seed=0, name="eventful", **fields):
    """80 s with 5 V and 3 S beats, then 20 s of a flat line, and 32 s with a pause of 3.2 s."""
    first, (second, beats) = beat_train(KINDS, seed=seed)[0], beat_train("N" * 36, seed=seed + 1)
    quiet = np.random.default_rng(0).normal(0, 0.008, round(2.4 * FS))
    parts = [first, np.zeros(20 * FS), np.insert(second, beats[17] + 120, quiet)]
    signal = np.concatenate(parts)
    return ecgflow.Record(np.stack([signal, -0.5 * signal]), FS, ["II", "V1"], name, **fields)


def write(path, record):
    return write_record(path, record.signal.T, record.fs, record.leads, gain=1000)


def write_strip(path, seed=0):
    return write_record(path, beat_train("NNNNNNVNNNNN", seed=seed)[0][:, None], FS, ["II"])
