"""A cohort's key follows its files' content, which is read again only once they are touched."""

import logging
import os
import time

import numpy as np
import pytest
from helpers import write_record

import ecgflow
from ecgflow.data import sources
from ecgflow.io.reading import Readers
from ecgflow.utils import progress


@pytest.fixture
def key_and_reads(tmp_path, monkeypatch):
    path, reads = write_record(tmp_path / "data/r", np.ones((500, 1)), leads=["II"]), []
    real = sources._digest_of
    monkeypatch.setattr(sources, "_digest_of", lambda file: reads.append(file) or real(file))
    recording = ecgflow.Recording(path=path, name="r", subject="r", label="A")

    def look():
        reads.clear()
        return sources.Sources.of([recording], Readers(), "settings").key, len(reads)

    return look


def test_a_change_is_seen_even_with_the_same_size_and_mtime(key_and_reads, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_COARSEST_TICK_NS", 0)
    time.sleep(0.02)  # A tick of the file system's clock.
    key, _ = key_and_reads()
    assert key_and_reads() == (key, 0)
    before = (file := tmp_path / "data/r.dat").stat()
    file.touch()
    assert key_and_reads() == (key, 2)
    time.sleep(0.02)
    file.write_bytes(bytes(before.st_size))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert key_and_reads()[0] != key


def test_files_that_are_just_written_are_read_again(key_and_reads, monkeypatch):
    monkeypatch.setattr(sources, "_COARSEST_TICK_NS", 10**12)
    assert key_and_reads() == key_and_reads()


def test_a_log_gets_lines_of_progress(key_and_reads, monkeypatch, caplog):
    monkeypatch.setattr(progress, "_LINE_EVERY_S", 0)
    with caplog.at_level(logging.INFO):
        key_and_reads()
    assert "Checking files: 0 of 1 files" in caplog.text
